description: GRAPPA with a kernel calibrated for sparse coil images, for lattices with very few reference lines.
stages:
  - noise
  - readout
  - buffer
  - compress
  - calibrate: {method: sparse}
  - reconstruct: {method: grappa}
  - partial-fourier
  - combine: {method: rss}
  - finish
