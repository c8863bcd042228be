defaults:
  - /parts/classifier@_here_
  - _self_

name: lda
