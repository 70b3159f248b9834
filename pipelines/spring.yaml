description: SpRING, a GRAPPA result denoised by joint sparsity, for 2D and 3D scans with any Cartesian pattern.
stages:
  - noise
  - readout
  - buffer
  - compress
  - calibrate: {method: tikhonov}
  - reconstruct: {method: spring}
  - partial-fourier
  - combine: {method: rss}
  - finish
