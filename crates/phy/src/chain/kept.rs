//! An owned copy of a decoded frame, which can be queued until the earlier frames have been reported.

use num_complex::Complex32;

use super::responses::KeptResponses;
use super::{Frame, FrameBlocks};

pub struct KeptFrame {
    /// The frame with its borrowed slices emptied. The fields below own that data.
    rest: Frame<'static>,
    payload: Option<Vec<u8>>,
    tap_gain_db: Vec<f64>,
    responses: Option<KeptResponses>,
    blocks: Option<FrameBlocks>,
    constellation: Vec<Complex32>,
    margins: Vec<[f32; 2]>,
}

impl KeptFrame {
    pub fn new(frame: &Frame) -> Self {
        let (payload, tap_gain_db, responses, blocks, constellation, margins) = Default::default();
        let Frame {
            sequence, last, transfer, transfer_crc, address, air_format, modem, fec, modulation, ..
        } = *frame;
        let Frame {
            start, snr_db, carrier_offset, taps_alike, inverted, antenna_fault, bit_errors, gmi, ..
        } = *frame;
        let Frame { length, slots, stride, kind, cause, skipped_passes, .. } = *frame;
        let rest = Frame {
            payload,
            sequence,
            last,
            transfer,
            transfer_crc,
            address,
            air_format,
            modem,
            fec,
            modulation,
            start,
            snr_db,
            carrier_offset,
            tap_gain_db,
            responses,
            blocks,
            taps_alike,
            inverted,
            antenna_fault,
            bit_errors,
            gmi,
            constellation,
            margins,
            length,
            slots,
            stride,
            kind,
            cause,
            skipped_passes,
        };
        Self {
            rest,
            payload: frame.payload.map(Vec::from),
            tap_gain_db: frame.tap_gain_db.into(),
            responses: frame.responses.map(KeptResponses::new),
            blocks: frame.blocks.cloned(),
            constellation: frame.constellation.into(),
            margins: frame.margins.into(),
        }
    }

    pub fn get(&self) -> Frame<'_> {
        Frame {
            payload: self.payload.as_deref(),
            tap_gain_db: &self.tap_gain_db,
            responses: self.responses.as_ref().map(KeptResponses::get),
            blocks: self.blocks.as_ref(),
            constellation: &self.constellation,
            margins: &self.margins,
            ..self.rest
        }
    }
}
