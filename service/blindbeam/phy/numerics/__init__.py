"""Vector arithmetic, linear algebra and the FFT, for use inside kernels."""
