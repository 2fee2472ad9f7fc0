//! A rough model of the receiver: how far a mode is above the SNR at which it loses half of its frames.
//!
//! The thresholds were measured in the emulated office with two antennas. The rate control learns the model's error on
//! the channel that it has, so the model only has to rank the modes and place them to within a few dB.

use padsm_common::math::{from_db, to_db};
use padsm_phy::fec::Fec;

use super::ChannelState;
use crate::Mode;

/// For 2-, 4-, 8- and 16-PSK through one tap: the SNR after differential detection, in dB, that the LDPC code needs at
/// rates 1/3, 2/3 and 5/6, and that 1500 bytes need without a code.
const THRESHOLDS_DB: [[f64; 4]; 4] =
    [[-4.9, -0.8, 1.1, 6.3], [-1.4, 2.3, 4.6, 11.1], [1.3, 6.6, 9.3, 17.5], [4.0, 10.6, 14.2, 22.7]];
/// The extra SNR in dB that any other code needs over the LDPC code.
const OTHER_CODE_DB: f64 = 2.0;
/// The extra SNR in dB that a wideband frame needs over ideal coherent detection: at rate 1/3, and without a code.
const WIDEBAND_DB: [f64; 2] = [3.5, 0.3];
/// The extra SNR in dB that the index bits need with QPSK, for Nt from 1 to 6.
const INDEX_DB: [f64; 6] = [0.0, 1.0, 2.2, 3.2, 4.8, 6.0];
/// The factor on [`INDEX_DB`] for 2- to 16-PSK: with a code, and without.
const INDEX_FACTORS: [[f64; 4]; 2] = [[1.6, 1.0, 0.55, 0.25], [1.8, 1.0, 0.8, 0.5]];
/// The SNR at one antenna, in dB, under which the header is missed: of a plain frame, of one with a lead-in, and of a
/// wideband frame.
const HEADER_DB: [f64; 3] = [-1.5, -5.0, 0.5];

/// The SNR margin in dB of frames of `bytes` in this mode, above the SNR at which half of them are lost.
pub fn margin_db(mode: &Mode, bytes: usize, channel: &ChannelState) -> f64 {
    let (nt, order, is_coded) =
        (mode.modulation.nt(), mode.modulation.psk_bits() as usize - 1, mode.fec != Fec::None);
    let levels = &channel.tap_levels_db[..nt.min(channel.tap_levels_db.len())];
    let mean_db = levels.iter().sum::<f64>() / levels.len().max(1) as f64;
    // FEC averages over the taps' levels. Without FEC, most errors are on the weakest tap, so its level
    // weighs more.
    let taps_db =
        if is_coded { mean_db } else { mean_db.midpoint(levels.iter().copied().fold(0.0, f64::min)) };
    let first_db = if mode.wideband { channel.wideband_snr_db } else { channel.snr_db };
    let (snr, antennas) = (from_db(first_db + taps_db), channel.antennas as f64);
    let detected = antennas * if mode.wideband { snr } else { snr * snr / (2.0 * snr + 1.0) };

    let [third, two_thirds, five_sixths, uncoded] = THRESHOLDS_DB[order];
    let rate = 8000.0 / mode.fec.coded_bits(1000) as f64;
    let size = (bytes.max(1) as f64 / 1500.0).log2();
    let code_db = match mode.fec {
        Fec::None => uncoded + 0.35 * size,
        _ if rate < 2.0 / 3.0 => third + (two_thirds - third) * (3.0 * rate - 1.0),
        _ => two_thirds + (five_sixths - two_thirds) * (6.0 * rate - 4.0),
    };
    let needed_db = code_db
        + if matches!(mode.fec, Fec::None | Fec::Ldpc(_)) { 0.0 } else { OTHER_CODE_DB }
        + if mode.wideband {
            WIDEBAND_DB[1] + (WIDEBAND_DB[0] - WIDEBAND_DB[1]) * 1.5 * (1.0 - rate)
        } else {
            0.0
        }
        + INDEX_DB[nt - 1] * INDEX_FACTORS[usize::from(!is_coded)][order];
    let header_db = HEADER_DB[if mode.wideband { 2 } else { usize::from(mode.has_lead_in()) }];
    (to_db(detected) - needed_db).min(if first_db < header_db + 6.0 {
        2.0 * (first_db - header_db)
    } else {
        f64::MAX
    })
}

/// The share of frames that a mode loses at this margin. A code makes the waterfall steeper.
pub fn loss(mode: &Mode, margin_db: f64) -> f64 {
    1.0 / (1.0 + (margin_db / if mode.fec == Fec::None { 0.5 } else { 0.25 }).exp())
}
