// A quarter of a shallow spherical dome, in mm. Mesh it with: gmsh -2 dome.geo
a = 20;  // the radius of the rim
rise = 5;
R = (a^2 + rise^2) / (2 * rise);

Point(1) = {0, 0, rise - R};  // the centre of the sphere
Point(2) = {0, 0, 0};  // that of the rim
Point(3) = {0, 0, rise, 2};
Point(4) = {a, 0, 0, 5};
Point(5) = {0, a, 0, 5};
Circle(1) = {3, 1, 4};
Circle(2) = {4, 2, 5};
Circle(3) = {5, 1, 3};
Curve Loop(1) = {1, 2, 3};
Surface(1) = {1} In Sphere {1};

Physical Surface("dome") = {1};
Physical Curve("xz") = {1};
Physical Curve("rim") = {2};
Physical Curve("yz") = {3};
Physical Point("apex") = {3};

Mesh.RecombineAll = 1;
Mesh.RecombinationAlgorithm = 2;  // quadrilaterals only
Mesh.ElementOrder = 2;
