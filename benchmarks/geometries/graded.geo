// The unit square without its lower right quarter. At the distance r from the re-entrant corner
// the cells have the size 3h (r + 0.00001), so the largest are some 50,000 times as wide as the
// smallest:  gmsh -2 -setnumber h 0.068 graded.geo
If (!Exists(h))
  h = 0.068;
EndIf

x() = {0.5, 1, 1, 0, 0, 0.5};
y() = {0.5, 0.5, 1, 1, 0, 0};
For i In {1:6}
  Point(i) = {x(i - 1), y(i - 1), 0};
EndFor
For i In {1:6}
  Line(i) = {i, i % 6 + 1};
EndFor
Curve Loop(1) = {1:6};
Plane Surface(1) = {1};

Field[1] = MathEval;
Field[1].F = Sprintf("3 * %g * (Sqrt((x - 0.5)^2 + (y - 0.5)^2) + 0.00001)", h);
Background Field = 1;
Mesh.MeshSizeExtendFromBoundary = 0;
// Gmsh shakes the vertices while it meshes. Its default is too much here, and leaves flat cells.
Mesh.RandomFactor = 1e-13;

Physical Surface("L", 1) = {1};
Physical Curve("boundary", 1) = {1:6};
