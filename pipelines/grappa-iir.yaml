description: IIR GRAPPA, whose kernels also draw on the lines already estimated, for 2D and 3D scans undersampled on a lattice.
stages:
  - noise
  - readout
  - buffer
  - compress
  - calibrate: {method: iir}
  - reconstruct: {method: iir}
  - partial-fourier
  - combine: {method: rss}
  - finish
