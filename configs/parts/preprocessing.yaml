# What every cohort shares; see szdl.data.preprocessing.Preprocessing.
channels: null # null: all that the recordings share
reference: null # average, or a list of channels
notch: null
sfreq: null # null: the cohort's lowest rate
highpass: null
lowpass: null
filter_order: 4
segment_seconds: 5
overlap: 0
events: null
event_start: 0
reject: null
reject_flat: null
scale: null # recording or segment
spans: null # keep the segments inside annotations of these names, or from such markers to the next
# Cleaning; all but line_noise need the cleaning extra.
line_noise: null # the mains frequency
find_bad_channels: false
ica: false # true, or some of [muscle, eye, heart, line, channel]
ica_threshold: 0.8
autoreject: false
