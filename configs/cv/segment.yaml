# The papers' protocol. Each subject is on both sides of the split, so it leaks.
defaults:
  - /parts/protocol@_here_
  - _self_

name: segment
