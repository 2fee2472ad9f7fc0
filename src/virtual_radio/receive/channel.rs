//! From the antenna to the converter: the socket, the tuning and the emulated channel.

use num_complex::Complex32;

use super::RxStream;
use crate::virtual_radio::air::MessageHeader;
use crate::virtual_radio::hearing::{PIECE, RATE_TOLERANCE};
use crate::virtual_radio::{RX, RadioState};
use padsm_channel::{Emulator, Impairments, Setup, SwitchModel};
use padsm_common::math::{phasor, ramp};
use padsm_phy::waveform::{Feed, Waveform, tap_code};

/// The time constant of the oscillator's drift, in seconds.
const WARM_UP: f64 = 60.0;
/// The sample clock offset between two virtual radios, as a fraction.
const CLOCK_OFFSET: f64 = 5e-6;
/// The receiver's DC offset, in dB relative to the strongest tap's signal.
const DC_DB: f64 = -20.0;
/// The amplitude that leaks in from the connector that the receiver has not selected: -60 dB.
const LEAKAGE: f32 = 1e-3;

impl RxStream {
    /// Applies the tap codes, the tuning offset and the antenna connector to a chunk of samples before it
    /// enters the emulator. The clock has already reached the chunk's end.
    pub(super) fn prepare(&mut self, core: &RadioState, feed: &mut Feed, sender: Option<MessageHeader>) {
        let (options, rate) = (&core.options, core.clock.rate);
        let uplink = options.wired.is_some() && !options.hears_itself;
        if uplink {
            feed.codes = core.wiring.codes(self.position, feed.samples.len());
        } else if sender.is_some_and(|sender| sender.wired == 0) {
            // Neither radio has the waveguide, so use the channel of the middle tap.
            feed.codes.fill(tap_code(options.world.propagation.environment.taps / 2));
        }
        if let Some(sender) = sender {
            self.tune(core, sender, &mut feed.samples);
            if uplink {
                self.pass_socket(core, &mut feed.samples);
            }
        }
        let (changed, tuning) = (std::mem::take(&mut self.hearing.changed), [rate, own_offset(core)]);
        if changed || self.emulator.as_ref().is_none_or(|(_, made_for)| *made_for != tuning) {
            self.emulator = Some((emulator(core, self.hearing.sender(), uplink, self.channels), tuning));
            // The samples left inside the old emulator are replaced by filler, so that the timestamps stay
            // continuous.
            let filler = self.heard.back().copied().unwrap_or_default();
            let missing = (self.inside - self.stale).max(0) as usize;
            self.heard.extend(std::iter::repeat_n(filler, missing * self.channels));
            (self.inside, self.stale) = (0, 0);
        }
    }

    pub(super) fn emulate(&mut self, feed: &Feed) {
        let mut received = Vec::new();
        if let Some((emulator, _)) = &mut self.emulator {
            emulator.process(feed, &mut received);
        }
        let count = (received.len() / self.channels) as i64;
        let stale = self.stale.clamp(0, count);
        self.heard.extend(&received[stale as usize * self.channels..]);
        self.stale -= stale;
        self.inside += feed.samples.len() as i64 - count;
        self.position += feed.samples.len() as i64;
    }

    /// Attenuates `samples` unless the receiver is on the waveguide's connector: `TX/RX`, or `RX2` if there
    /// is a circulator. While a USRP transmits, it receives on `RX2` whichever was selected.
    fn pass_socket(&self, core: &RadioState, samples: &mut [Complex32]) {
        let shared = core.controls.chains[RX].antenna[self.first_channel] == "TX/RX";
        let circulator = core.options.circulator;
        let span = self.position..self.position + samples.len() as i64;
        let bursts = core.bursts.iter().rev().take_while(|burst| burst.end > span.start);
        let bursts: Vec<_> = bursts.filter(|burst| shared && burst.start < span.end).collect();
        for (time, sample) in span.zip(samples) {
            if (shared && !bursts.iter().any(|burst| burst.contains(&time))) == circulator {
                *sample *= LEAKAGE;
            }
        }
    }

    /// Shifts the samples by the difference in tuning and by the drift. A signal outside the sampled band is
    /// silenced.
    fn tune(&mut self, core: &RadioState, sender: MessageHeader, samples: &mut [Complex32]) {
        let (options, rate, tuned) = (&core.options, core.clock.rate, core.controls.chains[RX].frequency);
        let drift = options.drift * WARM_UP * (1.0 - (-self.position as f64 / rate / WARM_UP).exp());
        let offset = (sender.frequency - tuned + drift) / rate;
        let is_in_band = (offset + own_offset(core) / rate).abs() <= 0.5;
        let (start, mut carrier) =
            (phasor(self.phase) * f32::from(u8::from(is_in_band)), [Complex32::ZERO; PIECE]);
        ramp(offset, &mut carrier[..samples.len()]);
        samples.iter_mut().zip(carrier).for_each(|(sample, rotation)| *sample *= start * rotation);
        self.phase = (self.phase + offset * samples.len() as f64).fract();
    }
}

/// Returns the CFO of this radio's oscillator, in Hz. It is applied after the channel, so it does not change
/// any path's phase.
fn own_offset(core: &RadioState) -> f64 {
    let (options, tuned) = (&core.options, core.controls.chains[RX].frequency);
    options.offset.unwrap_or(if options.hears_itself { 0.0 } else { options.profile.ppm * 1e-6 * tuned })
}

/// Builds the channel emulator for this receiver. It does not know the host's symbol rate, so it treats each
/// sample as one slot.
fn emulator(core: &RadioState, sender: Option<MessageHeader>, uplink: bool, channels: usize) -> Emulator {
    let (options, world, rate) = (&core.options, &core.options.world, core.clock.rate);
    let apart = sender.map(|sender| rate / sender.rate - 1.0).filter(|apart| apart.abs() <= RATE_TOLERANCE);
    let setup = Setup {
        waveform: Waveform::UNSHAPED,
        symbol_rate: rate,
        switch: SwitchModel {
            skew: if uplink { options.skew } else { sender.map_or(0.0, |sender| sender.skew) },
            ..world.setup.switch
        },
        impairments: Impairments {
            noise_figure_db: world.setup.impairments.noise_figure_db,
            linewidth: world.setup.impairments.linewidth,
            clock_offset: if options.hears_itself { 0.0 } else { apart.unwrap_or(0.0) + CLOCK_OFFSET },
            // The emulator negates the CFO of an uplink.
            carrier_offset: if uplink { -own_offset(core) } else { own_offset(core) },
            dc_db: Some(DC_DB),
            ..Impairments::default()
        },
        ..world.setup
    };
    // Always draw the channel for two antennas, so that the first antenna's channel is the same whether or
    // not the second is in use.
    let mut pair = world.clone();
    pair.nr = 2;
    let fading = if channels == 1 { pair.fading().beacon(0, None) } else { pair.fading() };
    Emulator::new(world.backend, &if uplink { setup.uplink() } else { setup }, fading)
}
