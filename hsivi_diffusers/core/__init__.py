"""The mathematics of HSIVI, on tensors of shape (N, ...). It needs torch alone and knows no images."""
