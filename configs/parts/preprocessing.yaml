# The preprocessing of every cohort; see szdl.data.preprocessing.Preprocessing. Frequencies are in Hz.
channels: null # null: all channels that the recordings share
reference: null # re-reference to average, or to a list of channels
notch: null
sfreq: null # resample to this rate; null: the cohort's lowest rate
highpass: null
lowpass: null
filter_order: 4
segment_seconds: 5
overlap: 0 # the share of a segment that overlaps with the next
events: null # cut one segment at each event with these names
event_start: 0
reject: null
reject_flat: null
scale: null # standardise each recording or each segment
spans: null # use only the signal within annotations with these names, or from such a marker to the next
# Artefact removal. All but line_noise need the optional packages: pip install '.[cleaning]'
line_noise: null # the mains frequency to remove
find_bad_channels: false
ica: false # true, or the artefacts to remove, from [muscle, eye, heart, line, channel]
ica_threshold: 0.8
autoreject: false
