description: The default. Picks the method from each frame's sampling, and says what it chose and why.
stages:
  - noise
  - readout
  - buffer
  - compress
  - choose: {full: fft, uniform: grappa, irregular: sparse-pruno, small_reference: sparse-pruno}
  - calibrate: {method: tikhonov, route: grappa}
  - reconstruct: {method: grappa, route: grappa}
  - calibrate: {name: sparse-calibrate, method: sparse-pruno, route: sparse-pruno}
  - reconstruct: {name: sparse-reconstruct, method: sparse-pruno, route: sparse-pruno}
  - partial-fourier
  - combine: {method: rss}
  - finish
