// The unit disk with two holes, for 06_nematic_defects.ipynb. To make the mesh: gmsh two_holes.geo -2
SetFactory("OpenCASCADE");
offset = 0.5;
radius = 0.05;

Circle(1) = {0, 0, 0, 1};
Circle(2) = {-offset, 0, 0, radius};
Circle(3) = {offset, 0, 0, radius};
Curve Loop(1) = {1};
Curve Loop(2) = {2};
Curve Loop(3) = {3};
Plane Surface(1) = {1, 2, 3};

Physical Curve("wall") = {1};
Physical Curve("left core") = {2};
Physical Curve("right core") = {3};
// Gmsh saves only the cells that are in a group.
Physical Surface("nematic") = {1};

Mesh.MeshSizeFromCurvature = 10;
Mesh.MeshSizeMax = 0.2;
Mesh.ElementOrder = 2;
