description: SPIRiT for 2D and 3D scans on any Cartesian pattern.
stages:
  - noise
  - readout
  - buffer
  - compress
  - calibrate: {method: spirit}
  - reconstruct: {method: spirit}
  - partial-fourier
  - combine: {method: rss}
  - finish
