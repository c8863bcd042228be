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
