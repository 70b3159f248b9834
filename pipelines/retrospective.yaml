description: Undersamples a fully sampled scan, reconstructs it by several methods, and measures each against the full data.
stages:
  - noise
  - readout
  - buffer
  - compress
  - combine: {name: reference, method: rss}
  - undersample: {inputs: compress, acceleration: 4, reference_lines: 24}
  - combine: {name: zero-filled, method: rss, zero_fill: true}

  - calibrate: {name: grappa-kernel, inputs: undersample, method: tikhonov}
  - reconstruct: {name: grappa-fill, method: grappa}
  - combine: {name: grappa, method: rss}

  - reconstruct: {name: spring-fill, inputs: grappa-kernel, method: spring}
  - combine: {name: spring, method: rss}

  - calibrate: {name: pruno-kernel, inputs: undersample, method: pruno}
  - reconstruct: {name: pruno-fill, method: pruno}
  - combine: {name: pruno, method: rss}

  - calibrate: {name: spirit-kernel, inputs: undersample, method: spirit}
  - reconstruct: {name: l1-spirit-fill, method: l1-spirit}
  - combine: {name: l1-spirit, method: rss}

  - calibrate: {name: sparse-pruno-kernel, inputs: undersample, method: sparse-pruno}
  - reconstruct: {name: sparse-pruno-fill, method: sparse-pruno}
  - combine: {name: sparse-pruno, method: rss}

  - measure:
      inputs: [reference, zero-filled, grappa, spring, pruno, l1-spirit, sparse-pruno]
      reference: reference
      methods: [nrmse, psnr, ssim, effective-acceleration, difference: {gain: 5}]
  - finish
