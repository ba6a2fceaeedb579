// A T-junction of channels 500 wide and 50 high, in micrometres.
SetFactory("OpenCASCADE");
Box(1) = {0, 0, 0, 3000, 500, 50};
Box(2) = {1250, 0, 0, 500, 1750, 50};
BooleanUnion(3) = {Volume{1}; Delete;}{Volume{2}; Delete;};
Physical Surface("inlet") = Surface In BoundingBox{-1, -1, -1, 1, 501, 51};
Physical Surface("outlet") = Surface In BoundingBox{2999, -1, -1, 3001, 501, 51};
Physical Surface("branch") = Surface In BoundingBox{1249, 1749, -1, 1751, 1751, 51};
Physical Volume("fluid") = {3};
