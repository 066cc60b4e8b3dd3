"""CGKN, KoopNet, CG-Reg and the DNN, behind the interface in `base`."""
