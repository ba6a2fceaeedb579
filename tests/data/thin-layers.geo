// A cylinder of radius 1 in a channel, with a boundary layer whose cells bulge by twenty times their thickness.
h = 0.8; c = 0.3;
Point(1) = {-3, -2, 0, h}; Point(2) = {3, -2, 0, h}; Point(3) = {3, 2, 0, h}; Point(4) = {-3, 2, 0, h};
Line(1) = {1, 2}; Line(2) = {2, 3}; Line(3) = {3, 4}; Line(4) = {4, 1};
Point(7) = {0, 0, 0, c}; Point(8) = {1, 0, 0, c}; Point(9) = {-1, 0, 0, c};
Circle(7) = {8, 7, 9}; Circle(8) = {9, 7, 8};
Curve Loop(1) = {1:4}; Curve Loop(2) = {7, 8}; Plane Surface(1) = {1, 2};
Physical Curve("in") = {4}; Physical Curve("out") = {2}; Physical Curve("cyl") = {7, 8}; Physical Surface("f") = {1};
Field[1] = BoundaryLayer; Field[1].CurvesList = {7, 8};
Field[1].Size = 0.0005; Field[1].Ratio = 1.3; Field[1].Thickness = 0.3; Field[1].Quads = 0;
BoundaryLayer Field = 1;
