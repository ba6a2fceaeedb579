// A T-junction of channels 200 wide, in micrometres. The stem and one arm are 600 long, and the other arm is 1000.
// With depth = 0 it is the plan. Else it is the lower half of the channel, up to the plane "middle".
DefineConstant[ depth = 0 ];
Point(1) = {-100, -700, 0, 200}; Point(2) = {100, -700, 0, 200}; Point(3) = {100, -100, 0, 100};
Point(4) = {1100, -100, 0, 200}; Point(5) = {1100, 100, 0, 200}; Point(6) = {-700, 100, 0, 200};
Point(7) = {-700, -100, 0, 200}; Point(8) = {-100, -100, 0, 100};
For i In {1:8}
  Line(i) = {i, i % 8 + 1};
EndFor
Curve Loop(1) = {1:8};
Plane Surface(1) = {1};
If (depth == 0)
  Physical Curve("inlet") = {1};
  Physical Curve("far") = {4};
  Physical Curve("near") = {6};
  Physical Surface("fluid") = {1};
Else
  swept[] = Extrude {0, 0, depth / 2} { Surface{1}; Layers{1}; };
  Physical Surface("inlet") = {swept[2]};
  Physical Surface("far") = {swept[5]};
  Physical Surface("near") = {swept[7]};
  Physical Surface("middle") = {swept[0]};
  Physical Volume("fluid") = {swept[1]};
EndIf
