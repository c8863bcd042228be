# Any other argument of Lightning's Trainer can be set too, such as trainer.gradient_clip_val=1.
max_epochs: 7
accelerator: auto
devices: 1
precision: auto # auto: bf16-mixed if the hardware supports it, or else 32-true
deterministic: warn
