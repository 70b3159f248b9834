description: PRUNO with a noise-weighted null space, for high accelerations, few reference lines and any Cartesian pattern.
stages:
  - noise
  - readout
  - buffer
  - compress
  - calibrate: {method: pruno}
  - reconstruct: {method: pruno}
  - partial-fourier
  - combine: {method: rss}
  - finish
