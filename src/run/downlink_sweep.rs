//! Sweeps the taps on the downlink, which is possible when the receiver is in the same process as the
//! transmitter.
//!
//! A short frame goes through each tap and carries that tap's number, so no reading can land on the
//! wrong tap, whatever the radios buffer or lose.

use rand::seq::SliceRandom;

use super::loopback::Loopback;
use crate::flowgraph::Flowgraph;
use crate::jobs::Control;
use padsm_common::error::{Error, Result};
use padsm_common::math::{median, random};
use padsm_phy::chain::Envelope;
use padsm_phy::chain::Frame;
use padsm_phy::frame::Kind;
use padsm_phy::modem::Modulation;
use padsm_phy::samples::Samples;
use padsm_phy::waveform::Feed;

/// Number of rounds in which each of the strongest taps must be heard. The median of three rejects one frame
/// for which the switch failed to move.
const ROUNDS: usize = 3;
const MOST_ROUNDS: u8 = 12;

/// The received level of each sweep frame, by tap, in dBFS.
struct Readings {
    by_tap: Vec<Vec<f64>>,
    latest_round: usize,
    nt: usize,
}

impl Readings {
    fn add(&mut self, frame: &Frame) {
        if let (Kind::Poll, Some(&[tap, round])) = (frame.kind, frame.payload) {
            self.by_tap
                .get_mut(usize::from(tap))
                .into_iter()
                .for_each(|levels| levels.push(frame.tap_gain_db[0]));
            self.latest_round = self.latest_round.max(round.into());
        }
    }

    fn medians(&self) -> Vec<Option<f64>> {
        self.by_tap.iter().map(|levels| median(levels.iter().copied())).collect()
    }

    /// Whether [`ROUNDS`] full rounds have been sent, and each of the Nt strongest taps was heard at least
    /// that many times.
    fn suffice(&self) -> bool {
        let mut heard = Vec::from_iter(
            self.medians()
                .into_iter()
                .zip(&self.by_tap)
                .filter_map(|(median, levels)| Some((median?, levels.len()))),
        );
        heard.sort_by(|a, b| b.0.total_cmp(&a.0));
        self.latest_round >= ROUNDS
            && heard.get(..self.nt).is_some_and(|best| best.iter().all(|tap| tap.1 >= ROUNDS))
    }
}

/// Sweeps the `usable` taps on the downlink. Returns each tap's received level in dBFS, or `None` for a tap
/// whose frames did not decode. Fails if fewer than `nt` taps are heard.
pub fn sweep(
    flowgraph: &Flowgraph,
    (usable, nt): (&[usize], usize),
    radios: &mut Loopback,
    control: &mut Control,
) -> Result<Vec<Option<f64>>> {
    let taps = usable.iter().map(|tap| tap + 1).fold(flowgraph.propagation.environment.taps, usize::max);
    let mut receiver = flowgraph.radio_receiver(&radios.source)?;
    let (mut transmitter, modulation) =
        (flowgraph.transmitter(&Vec::from_iter(0..flowgraph.modulation.nt()))?, Modulation::new(1, 2)?);
    let (mut readings, mut done) = (Readings { by_tap: vec![Vec::new(); taps], latest_round: 0, nt }, false);
    let mut hear = |samples: Samples| {
        receiver.take(samples, &mut |frame| {
            readings.add(frame);
            done |= readings.suffice();
        });
        Ok(!done)
    };
    let (mut order, mut random) = (usable.to_vec(), random(0, &[]));
    'rounds: for round in 0..MOST_ROUNDS {
        for &tap in &order {
            control.status(0, None, || format!("sweeping, round {}", round + 1));
            if !radios.make_room(&mut hear)? {
                break 'rounds;
            }
            let mut frame = Feed::default();
            transmitter.whole_frame(
                Envelope { kind: Kind::Poll, ..Envelope::default() },
                modulation,
                &[tap],
                &[tap as u8, round],
                &mut frame,
            );
            if flowgraph.calibrates() {
                radios.sink.send_guarded(&frame)
            } else {
                radios.sink.send_whole(frame)
            }?;
        }
        order.shuffle(&mut random);
    }
    radios.drain(&mut hear)?;
    let levels = readings.medians();
    match levels.iter().flatten().count() {
        _ if readings.suffice() => Ok(levels),
        _ if control.is_cancelled() => Err(Error::Unfinished("interrupted during the sweep".into())),
        heard if heard < nt => Err(Error::Device(format!(
            "the sweep heard {heard} of {} taps, and it needs {nt}; check that the receiver hears the \
             waveguide, raise --gain, or lower device.rx_gain if it clips",
            usable.len()
        ))),
        _ => Err(Error::Device(
            "the sweep lost too many of its frames to rank the taps; raise --gain, or lower the sample \
             rate in case the radio drops samples"
                .into(),
        )),
    }
}
