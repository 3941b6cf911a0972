\ Written by qpbridge
Minimize
 cost: - 4.0 x0 + np.float64(5.0) + [ + 2.0 x0 ^ 2 ] / 2
Subject To
Bounds
 x0 free
End
