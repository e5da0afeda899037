// An aquifer from above, in metres. A river bounds it in the west, and rock elsewhere.
Mesh.MeshSizeMax = 16;

x() = {60, 0, 70, 20, 400, 850, 1050, 900, 450};
y() = {0, 220, 450, 680, 720, 640, 350, 60, -20};
For i In {1:9}
  Point(i) = {x(i - 1), y(i - 1), 0};
EndFor
Spline(1) = {1:4};
Spline(2) = {4:9, 1};
Curve Loop(1) = {1, 2};
Plane Surface(1) = {1};

Physical Surface("aquifer", 1) = {1};
Physical Curve("river", 1) = {1};
Physical Curve("rock", 2) = {2};
