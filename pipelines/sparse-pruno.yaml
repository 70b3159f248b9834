description: The most accurate method, for any Cartesian pattern. The noise-weighted null space joined with wavelet sparsity.
stages:
  - noise
  - readout
  - buffer
  - compress
  - calibrate: {method: sparse-pruno}
  - reconstruct: {method: sparse-pruno}
  - partial-fourier
  - combine: {method: rss}
  - finish
