//! Totals and means over the frames of a run.

use super::Frame;
use super::cause::Cause;
use crate::frame::BitErrors;
use crate::modem::{MAX_NR, MAX_NT};
use crate::sync::AntennaFault;
use padsm_common::math::{from_db, to_db};

/// Measurements of the most recent frame.
#[derive(Clone, Copy)]
pub struct Latest {
    pub snr_db: f64,
    pub carrier_offset: f64,
    pub gains_db: [Option<f64>; MAX_NT],
    /// Total length in slots of all frames whose header decoded.
    pub slots_so_far: f64,
}

#[derive(Default)]
pub struct Statistics {
    pub frames_ok: u64,
    /// Frames with a good header and a bad body.
    pub frames_bad: u64,
    pub bytes_ok: u64,
    /// Bit errors summed over all test frames, whether or not they passed their CRC.
    pub bit_errors: BitErrors,
    /// Number of frames that contributed to `bit_errors`.
    counted: u64,
    pub latest: Option<Latest>,
    /// Number of failed frames in which two taps were too alike to tell apart.
    alike: u64,
    /// Number of failed frames diagnosed with each cause, indexed like [`Cause::ALL`].
    causes: [u64; Cause::ALL.len()],
    /// Number of frames received with an inverted spectrum.
    inverted: u64,
    /// For each antenna: the number of frames in which it was faulty, and its most recent fault.
    antenna_faults: [(u64, Option<AntennaFault>); MAX_NR],
    snr: f64,
    carrier_offset: f64,
    gains: [f64; MAX_NT],
    /// Number of frames that contributed to the sums of tap gains.
    gain_frames: u64,
}

impl Statistics {
    pub fn add(&mut self, frame: &Frame) {
        if let Some(payload) = frame.payload {
            self.frames_ok += 1;
            self.bytes_ok += payload.len() as u64;
        } else {
            self.frames_bad += 1;
            self.alike += u64::from(frame.taps_alike);
            frame.cause.into_iter().for_each(|cause| self.causes[cause as usize] += 1);
        }
        self.latest = Some(Latest {
            snr_db: frame.snr_db,
            carrier_offset: frame.carrier_offset,
            gains_db: std::array::from_fn(|member| frame.tap_gain_db.get(member).copied()),
            slots_so_far: self.latest.map_or(0.0, |latest| latest.slots_so_far) + frame.slots as f64,
        });
        self.bit_errors += frame.bit_errors.unwrap_or_default();
        self.counted += u64::from(frame.bit_errors.is_some());
        self.inverted += u64::from(frame.inverted);
        if let Some(fault) = frame.antenna_fault {
            let (frames, latest) = &mut self.antenna_faults[fault.antenna];
            (*frames, *latest) = (*frames + 1, Some(fault));
        }
        self.gain_frames += 1;
        self.snr += from_db(frame.snr_db);
        self.carrier_offset += frame.carrier_offset;
        self.gains.iter_mut().zip(frame.tap_gain_db).for_each(|(sum, &gain)| *sum += from_db(gain));
    }

    /// Number of frames whose header decoded.
    pub fn headers(&self) -> u64 {
        self.frames_ok + self.frames_bad
    }

    /// Returns the post-FEC BER over `frames` transmitted test frames. A frame that was not received counts
    /// with half of its bits wrong.
    pub fn decoded_ber(&self, frames: u64) -> Option<f64> {
        let BitErrors { decoded_bits, decoded_errors, .. } = self.bit_errors;
        let share = self.counted as f64 / frames.max(self.counted) as f64;
        (decoded_bits > 0).then(|| share * decoded_errors as f64 / decoded_bits as f64 + (1.0 - share) / 2.0)
    }

    fn mean(&self, sum: f64) -> Option<f64> {
        (self.headers() > 0).then(|| sum / self.headers() as f64)
    }

    pub fn snr_db(&self) -> Option<f64> {
        self.mean(self.snr).map(to_db)
    }

    /// Returns the mean CFO, as a fraction of the symbol rate.
    pub fn carrier_offset(&self) -> Option<f64> {
        self.mean(self.carrier_offset)
    }

    /// Returns the mean gain in dB of the tap at index `member` in the tap set.
    pub fn gain_db(&self, member: usize) -> Option<f64> {
        (self.gain_frames > 0).then(|| to_db(self.gains[member] / self.gain_frames as f64))
    }

    /// Resets the mean tap gains. Call it when the tap set changes.
    pub fn forget_gains(&mut self) {
        (self.gains, self.gain_frames) = Default::default();
    }

    /// Whether the spectrum was inverted for most frames.
    pub fn inverted(&self) -> bool {
        2 * self.inverted > self.headers()
    }

    /// Returns the fault of an antenna that was faulty in over half of the frames, so that a brief fade is
    /// not reported.
    pub fn antenna_fault(&self) -> Option<AntennaFault> {
        self.antenna_faults.iter().find(|(frames, _)| 2 * frames > self.headers())?.1
    }

    /// Returns the diagnosis shared by most failed frames, if any: a machine-readable key, and a sentence
    /// with the symptom and the fix.
    pub fn diagnosis(&self) -> Option<(&'static str, String)> {
        // Add up the counts of causes that share a diagnosis key.
        let count = |cause: &Cause| self.causes[*cause as usize];
        let votes = |key| Cause::ALL.iter().filter(|other| other.describe().0 == key).map(count).sum::<u64>();
        let cause = Cause::ALL
            .into_iter()
            .filter(|cause| 2 * votes(cause.describe().0) > self.frames_bad)
            .max_by_key(count)?;
        // Report a stuck switch only if most frames failed, because good frames prove that the switch runs.
        let (key, sentence) = cause.describe();
        (cause != Cause::SwitchStuck || self.frames_bad > self.frames_ok).then(|| (key, sentence.into()))
    }

    /// Whether most frames failed, and most of the failed frames had taps too alike to tell apart.
    pub fn taps_alike(&self) -> bool {
        self.frames_bad > self.frames_ok && 2 * self.alike > self.frames_bad
    }
}
