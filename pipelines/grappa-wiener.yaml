description: GRAPPA, then a locally adaptive Wiener filter that follows the noise amplification. Acquired samples are kept.
stages:
  - noise
  - readout
  - buffer
  - compress
  - calibrate: {method: tikhonov}
  - reconstruct: {method: grappa-wiener}
  - partial-fourier
  - combine: {method: rss}
  - finish
