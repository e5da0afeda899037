// A unit square, pierced by a round hole, with a round inclusion whose rim the mesh follows.
// The cells have the uniform size h:  gmsh -2 -setnumber h 0.032 plate.geo
SetFactory("OpenCASCADE");
If (!Exists(h))
  h = 0.032;
EndIf
Mesh.MeshSizeMin = h;
Mesh.MeshSizeMax = h;

square = 1; hole = 2; inclusion = 3;
Rectangle(square) = {0, 0, 0, 1, 1};
Disk(hole) = {0.7, 0.5, 0, 0.12};
Disk(inclusion) = {0.3, 0.35, 0, 0.15};
pierced() = BooleanDifference{Surface{square}; Delete;}{Surface{hole}; Delete;};
pieces() = BooleanFragments{Surface{pierced()}; Delete;}{Surface{inclusion}; Delete;};

Physical Surface("plate", 1) = {pieces()};
Physical Curve("boundary", 1) = Abs(CombinedBoundary{Surface{pieces()};});
