// A shallow spherical dome, in mm. Mesh it with: gmsh -2 dome.geo
a = 20;  // the radius of the rim
rise = 5;
R = (a^2 + rise^2) / (2 * rise);

Point(1) = {0, 0, rise - R};  // the centre of the sphere
Point(2) = {0, 0, 0};  // that of the rim
Point(3) = {0, 0, rise, 2.5};
For i In {0:3}
  Point(10 + i) = {a * Cos(i * Pi / 2), a * Sin(i * Pi / 2), 0, 6};
  Circle(10 + i) = {3, 1, 10 + i};
EndFor
For i In {0:3}
  Circle(20 + i) = {10 + i, 2, 10 + (i + 1) % 4};
  Curve Loop(30 + i) = {10 + i, 20 + i, -(10 + (i + 1) % 4)};
  Surface(30 + i) = {30 + i} In Sphere {1};
EndFor

Physical Surface("dome") = {30:33};
Physical Curve("rim") = {20:23};
Physical Point("apex") = {3};

Mesh.RecombineAll = 1;
Mesh.RecombinationAlgorithm = 2;  // quadrilaterals only
Mesh.ElementOrder = 2;
