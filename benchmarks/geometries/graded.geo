// The unit square without its lower right quarter. At the distance r from the re-entrant corner
// the cells have the size h (r + 0.0001)^0.75, so the largest are some 700 times as wide as the
// smallest:  gmsh -2 -setnumber h 0.076 graded.geo
If (!Exists(h))
  h = 0.076;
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
Field[1].F = Sprintf("%g * (Sqrt((x - 0.5)^2 + (y - 0.5)^2) + 0.0001)^0.75", h);
Background Field = 1;
Mesh.MeshSizeExtendFromBoundary = 0;

Physical Surface("L", 1) = {1};
Physical Curve("boundary", 1) = {1:6};
