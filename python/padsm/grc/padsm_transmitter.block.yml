id: padsm_transmitter
label: PA-DSM Transmitter
category: '[padsm]'
flags: [python]

parameters:
- id: flowgraph
  label: Flowgraph
  dtype: string
  default: office
- id: settings
  label: Settings
  dtype: raw
  default: '{}'
- id: taps
  label: Taps
  dtype: int_vector
  default: '[]'

inputs:
- domain: message
  id: pdus

outputs:
- label: samples
  dtype: complex
- label: codes
  dtype: byte

templates:
  imports: import padsm.gnuradio
  make: padsm.gnuradio.Transmitter(${flowgraph}, ${settings}, ${taps})

documentation: |-
  Sends each PDU, of up to 8192 bytes, as one PA-DSM frame.

  Flowgraph: the name of a shipped padsm flowgraph, or the path of a file.
  Settings: keys on top of it, such as {"modem.nt": 2, "modem.fec": "1/2"}.
  Taps: one for each of modem.nt, the strongest first. With none, an emulated sweep picks them.

  The second output has the tap code of each sample: the tap plus 1, or 0 for none.

file_format: 1
