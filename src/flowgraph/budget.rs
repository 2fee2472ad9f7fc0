//! What a flowgraph comes to: rates, bandwidth, link budget and delay spread.
//!
//! This looks at the emulator's true gains. It is for planning, and no part of the receiver.

use num_complex::{Complex32, Complex64};

use super::Flowgraph;
use padsm_channel::{Fading, Geometry, Setup};
use padsm_common::math::{from_db, q_function, to_db, widen};
use padsm_phy::frame::{self, Fec};
use padsm_phy::modem::{MAX_NR, separation, swap_share};
use padsm_phy::waveform::{occupied_bandwidth, sinc};

pub struct Budget {
    /// Bits per second while a body is on the air, and payload bits per second.
    pub gross_rate: f64,
    pub net_rate: f64,
    pub frame_slots: usize,
    /// The width of 99% of the radiated power, in Hz.
    pub bandwidth: f64,
    /// The chosen taps, in ascending order.
    pub taps: Vec<TapBudget>,
    pub noise_dbm: Option<f64>,
    /// From the earliest of the chosen taps to the latest and its echoes, in seconds. A flat channel gives
    /// what the taps' delays would be.
    pub delay_spread: f64,
    /// The longest that the pulse takes to reach a chosen tap, in seconds.
    pub guide_delay: f64,
    /// Roughly the share of frames that noise spoils by turning a PSK symbol, and by swapping two
    /// taps. Each counts only its nearest error event.
    pub symbol_loss: f64,
    pub swap_loss: f64,
}

pub struct TapBudget {
    pub tap: usize,
    /// The distance, and the loss with a line of sight and no shadowing. A measured channel has neither.
    pub path: Option<(f64, f64)>,
    /// In this seed's channel, as a mean over the antennas.
    pub received_dbm: f64,
    pub delay: f64,
}

/// A link's gain at the start. With echoes it has the carrier's phase, and the energy of one pulse
/// through all the paths.
fn pulse_gain(setup: &Setup, fading: &Fading, tap: usize, antenna: usize) -> Complex32 {
    let at_carrier = fading.gain(tap, antenna, 0.0);
    if !fading.has_echoes() {
        return at_carrier;
    }
    let longest = (fading.longest_echo() * setup.sample_rate()).ceil() as usize;
    let mut response = vec![Complex64::ZERO; longest + 2 * sinc::REACH + 2];
    fading.paths(tap, antenna, 0.0, |gain, delay| {
        let (first, weights) = sinc::weights(delay * setup.sample_rate() + sinc::REACH as f64);
        let sums = response[first as usize..].iter_mut();
        sums.zip(weights).for_each(|(sum, &weight)| *sum += widen(gain * weight));
    });
    let pulse = setup.waveform.samples();
    let mut heard = vec![Complex64::ZERO; response.len() + pulse.len()];
    for (lag, gain) in response.iter().enumerate() {
        heard[lag..].iter_mut().zip(&pulse).for_each(|(sum, sample)| *sum += gain * sample);
    }
    let energy =
        heard.iter().map(Complex64::norm_sqr).sum::<f64>() / pulse.iter().map(|x| x * x).sum::<f64>();
    Complex32::from_polar(energy.sqrt() as f32, at_carrier.arg())
}

/// The error probability of binary DPSK on `nr` antennas, whose SNRs add up to `snr`.
fn binary_dpsk(snr: f64, nr: usize) -> f64 {
    const POLYNOMIALS: [&[f64]; MAX_NR] =
        [&[1.0], &[4.0, 1.0], &[16.0, 6.0, 0.5], &[64.0, 29.0, 4.0, 1.0 / 6.0]];
    // The distance of a swap is infinite for a single tap.
    let snr = snr.min(1e3);
    let sum = POLYNOMIALS[nr - 1].iter().rev().fold(0.0, |sum, coefficient| sum * snr + coefficient);
    sum * (-snr).exp() / f64::from(1 << (2 * nr - 1))
}

impl Budget {
    /// For the flowgraph's channel through `taps`.
    pub fn new(flowgraph: &Flowgraph, taps: &[usize]) -> Self {
        let Flowgraph { modulation, nr, ref setup, propagation, .. } = *flowgraph;
        let (fading, geometry) = (flowgraph.fading(), Geometry::new(propagation, nr));
        let mut taps = taps.to_vec();
        taps.sort_unstable();
        let gain = |tap, antenna| {
            if antenna < nr { pulse_gain(setup, &fading, tap, antenna) } else { Complex32::ZERO }
        };
        let gains: Vec<[_; MAX_NR]> =
            taps.iter().map(|&tap| std::array::from_fn(|antenna| gain(tap, antenna))).collect();
        let tap_budget = |(&tap, gains): (&usize, &[Complex32; MAX_NR])| TapBudget {
            tap,
            path: flowgraph
                .measured
                .is_none()
                .then(|| (propagation.environment.distance(tap, 0.0), geometry.clear_loss_db(tap))),
            received_dbm: setup.power_dbm
                + to_db(gains.iter().map(|gain| f64::from(gain.norm_sqr())).sum::<f64>() / nr as f64),
            delay: fading.delay(tap).total(),
        };

        let header = flowgraph.header();
        // The pairwise error probability at the paper's distance ξ, over a frame's blocks.
        let loss = |distance: f64, neighbours: f64, is_antipodal: bool| {
            let Some(noise_dbm) = setup.noise_dbm() else { return 0.0 };
            // The coding gains in dB that docs/options.md gives for 1500-byte frames.
            let noise_dbm = noise_dbm
                - match header.fec {
                    Fec::Half => 10.0,
                    Fec::ThreeQuarters => 7.4,
                    _ => 0.0,
                };
            let snr = from_db(setup.power_dbm - noise_dbm) * distance / 4.0;
            // The paper's Q(sqrt(ρ·ξ/4)) counts the noise of two blocks, which a coherent decision does not have.
            // For opposite hypotheses it is up to 3 dB too high.
            let pairwise = match (setup.wideband, is_antipodal) {
                (true, _) => q_function((2.0 * snr).sqrt()),
                (false, true) => binary_dpsk(snr, nr),
                (false, false) => q_function(snr.sqrt()),
            };
            1.0 - (-neighbours * pairwise * frame::data_blocks(&header) as f64).exp()
        };
        let (nearest, is_binary) = (separation(modulation, &gains), modulation.psk() == 2);
        Self {
            gross_rate: modulation.bits_per_slot() * setup.symbol_rate,
            net_rate: flowgraph.net_rate(),
            frame_slots: frame::frame_slots(&header),
            bandwidth: occupied_bandwidth(setup.waveform, modulation.nt() > 1) * setup.symbol_rate,
            taps: taps.iter().zip(&gains).map(tap_budget).collect(),
            noise_dbm: setup.noise_dbm(),
            delay_spread: fading.delay_span(&taps, setup.tap_delays || !flowgraph.is_dispersive()),
            guide_delay: taps.iter().map(|&tap| fading.delay(tap).guide).fold(0.0, f64::max),
            symbol_loss: loss(nearest.symbol, if is_binary { 1.0 } else { 2.0 }, is_binary),
            swap_loss: loss(nearest.swap, swap_share(modulation), true),
        }
    }

    /// The share of a frame's slots that carry no payload.
    pub fn overhead(&self) -> f64 {
        1.0 - self.net_rate / self.gross_rate
    }
}
