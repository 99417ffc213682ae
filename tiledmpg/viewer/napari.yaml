name: tiledmpg
display_name: tiledmpg
categories: [Image Processing]
contributions:
  commands:
    - id: tiledmpg.denoise
      title: Remove Poisson-Gaussian noise
      python_name: tiledmpg.viewer.widget:DenoiseWidget
  widgets:
    - command: tiledmpg.denoise
      display_name: Denoise
