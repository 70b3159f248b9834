description: GRAPPA for 2D and 3D scans undersampled on a lattice or irregularly, with an embedded, separate or time-interleaved reference.
stages:
  - noise
  - readout
  - buffer
  - compress
  - calibrate: {method: tikhonov}
  - reconstruct: {method: grappa}
  - partial-fourier
  - combine: {method: rss}
  - finish
