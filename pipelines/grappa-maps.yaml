description: GRAPPA on a lattice, with analytic g-factor and SNR maps of each image.
stages:
  - noise
  - readout
  - buffer
  - compress
  - calibrate: {method: tikhonov}
  - reconstruct: {method: grappa}
  - partial-fourier
  - combine: {method: rss, maps: [g-factor, SNR]}
  - finish
