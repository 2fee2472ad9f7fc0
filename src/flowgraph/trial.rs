//! Short runs through the emulator and the real receiver, which show whether an impairment costs frames.

use super::Flowgraph;
use padsm_channel::{Emulator, SwitchModel};
use padsm_common::error::Result;
use padsm_phy::chain::Frame;
use padsm_phy::frame::frame_slots;
use padsm_phy::waveform::{Feed, Pulse, Waveform};

/// Limits on the frames of one trial run through the emulator: the maximum, then the counts after which the
/// run stops early if all were lost, or if none was.
const FRAMES: usize = 100;
const ALL_LOST: usize = 20;
const NONE_LOST: usize = 40;
/// One trial run through the emulator is limited to this many samples (about 0.1 s of CPU time), but always
/// sends at least one frame.
const SAMPLES: usize = 1 << 21;
/// An impairment is blamed only if it raises the FER by at least this much.
const LOSS: f64 = 0.04;

/// An impairment of the emulated link that can be switched off, to test whether it causes frame loss.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Impairment {
    Noise,
    /// The taps' delays, and echoes.
    Dispersion,
    CarrierOffset,
    ClockOffset,
    PhaseNoise,
    Doppler,
    Rounding,
    Clipping,
    /// A pulse that is longer than one slot, as the RRC is.
    LongPulse,
    SwitchTiming,
    SwitchLeak,
    StuckSwitch,
}

impl Flowgraph {
    /// Returns the impairments among `suspects` that cause frame loss through `taps`, each with the FER of
    /// the link as configured.
    ///
    /// All suspects are first switched off, and one is blamed if switching it back on alone raises the FER.
    /// So it cannot be blamed for another suspect or for an unsuspected fault.
    pub(super) fn blame(&self, taps: &[usize], suspects: &[Impairment]) -> Result<Vec<(Impairment, f64)>> {
        let mut trials: Vec<(Vec<Impairment>, f64)> = Vec::new();
        let mut loss = |kept: &[Impairment], has_noise: bool| -> Result<f64> {
            let is_left_out = |each: &Impairment| *each != Impairment::Noise && !kept.contains(each);
            let mut left_out = Vec::from_iter(suspects.iter().copied().filter(is_left_out));
            left_out.extend((!has_noise).then_some(Impairment::Noise));
            if let Some(&(_, loss)) = trials.iter().find(|(earlier, _)| *earlier == left_out) {
                return Ok(loss);
            }
            let loss = self.trial(taps, &left_out)?;
            trials.push((left_out, loss));
            Ok(loss)
        };
        let whole = if suspects.is_empty() { 0.0 } else { loss(suspects, true)? };
        let mut blamed = Vec::new();
        for &suspect in suspects.iter().filter(|_| whole >= LOSS) {
            let is_guilty = match suspect {
                Impairment::Noise => loss(&[], true)? - loss(&[], false)? >= LOSS,
                // If noise alone loses every frame, it would hide the suspect's effect, so also compare
                // without noise.
                _ => {
                    loss(&[suspect], true)? - loss(&[], true)? >= LOSS
                        || loss(&[suspect], false)? - loss(&[], false)? >= LOSS
                }
            };
            blamed.extend(is_guilty.then_some((suspect, whole)));
        }
        Ok(blamed)
    }

    /// Emulates test frames through `taps` with the impairments in `left_out` switched off, and returns the
    /// FER.
    fn trial(&self, taps: &[usize], left_out: &[Impairment]) -> Result<f64> {
        let mut link = self.clone();
        left_out.iter().try_for_each(|&impairment| link.leave_out(impairment))?;
        let fading = link.fading();
        let fading =
            if left_out.contains(&Impairment::Dispersion) { fading.without_echoes() } else { fading };
        let mut emulator = Emulator::new(link.backend, &link.within_limits(link.setup), fading);
        let (mut transmitter, mut receiver) = (link.transmitter(taps)?, link.receiver(link.nr)?);
        let most = (SAMPLES / (frame_slots(&link.header()) * link.waveform().sps())).clamp(1, FRAMES);
        let (mut feed, mut received, mut sent, mut good) = (Feed::default(), Vec::new(), 0, 0);
        // `good + 1` allows for the latest frame, which is still in the receiver's pipeline at this point.
        while sent < most && !(sent >= ALL_LOST && good == 0) && !(sent >= NONE_LOST && good + 1 >= sent) {
            transmitter.load_test_pattern(link.frame_bytes, false)?;
            sent += 1;
            while transmitter.read(&mut feed) {
                emulator.process(&feed, &mut received);
                receiver.push(&received, |frame: &Frame| good += usize::from(frame.payload.is_some()));
                received.clear();
            }
        }
        emulator.finish(&mut received);
        receiver.push(&received, |frame: &Frame| good += usize::from(frame.payload.is_some()));
        receiver.finish(|frame: &Frame| good += usize::from(frame.payload.is_some()));
        Ok(1.0 - good as f64 / sent as f64)
    }

    fn leave_out(&mut self, impairment: Impairment) -> Result<()> {
        let (faults, switch) = (&mut self.setup.impairments, &mut self.setup.switch);
        match impairment {
            Impairment::Noise => faults.noise_figure_db = None,
            Impairment::Dispersion => self.setup.tap_delays = false,
            Impairment::CarrierOffset => faults.carrier_offset = 0.0,
            Impairment::ClockOffset => faults.clock_offset = 0.0,
            Impairment::PhaseNoise => faults.linewidth = 0.0,
            Impairment::Doppler => self.propagation.speed = 0.0,
            Impairment::Rounding => faults.converter_bits = None,
            Impairment::Clipping => faults.full_scale_dbm = None,
            Impairment::LongPulse => {
                self.setup.waveform = Waveform::new(Pulse::HalfSine, self.setup.waveform.sps(), 0.0)?;
            }
            Impairment::SwitchTiming => {
                *switch = SwitchModel { settling: 0.0, skew: 0.0, unmatched_lines: false, ..*switch };
            }
            Impairment::SwitchLeak => switch.isolation_db = None,
            Impairment::StuckSwitch => switch.stuck_at = None,
        }
        Ok(())
    }
}
