id: padsm_receiver
label: PA-DSM Receiver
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
- id: antennas
  label: Antennas
  dtype: int
  default: '1'
  hide: part

asserts:
- ${ 1 <= antennas <= 4 }

inputs:
- dtype: complex
  multiplicity: ${antennas}

outputs:
- domain: message
  id: pdus
  optional: true
- domain: message
  id: failed
  optional: true

templates:
  imports: import padsm.gnuradio
  make: padsm.gnuradio.Receiver(${flowgraph}, ${settings}, ${antennas})

documentation: |-
  Finds and decodes PA-DSM frames, and gives each good payload as a PDU.

  Flowgraph and Settings have to give the transmitter's waveform and codebook. The rest comes from each header.
  A frame that failed its CRC comes on the second port, with no bytes.

file_format: 1
