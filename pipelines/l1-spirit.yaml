description: SPIRiT with joint wavelet sparsity of the coil images, for 2D and 3D scans on any Cartesian pattern.
stages:
  - noise
  - readout
  - buffer
  - compress
  - calibrate: {method: spirit}
  - reconstruct: {method: l1-spirit}
  - partial-fourier
  - combine: {method: rss}
  - finish
