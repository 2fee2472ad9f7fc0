//! The keys of the two-way link and of a channel that changes, and the two ends that they make.

use super::{Builder, Flowgraph, Medium};
use crate::air::Channels;
use crate::settings::keys::*;
use crate::text::si;
use padsm_channel::{Blockage, Emulator, LIGHT_SPEED};
use padsm_common::error::Result;
use padsm_mac::{
    Client, FileReceiver, FileSender, PayloadSource, Policy, Service, Settings, Station, Terminal,
};
use padsm_phy::chain::Receiver;
use padsm_phy::frame::{Fec, frame_slots};
use padsm_phy::selection::{Rule, Sweep};

/// The seconds without progress after which an end gives up, in the emulator and on a radio. Where frames
/// are slow, the timeout is at least the time of [`TIMEOUT_FRAMES`].
const TIMEOUTS: [f64; 2] = [10.0, 60.0];
const TIMEOUT_FRAMES: f64 = 100.0;
/// The longest beacon that a UE sends by default: the longer of these seconds and this many bare sweeps.
/// A radio without timestamps needs dozens, to line its sweep up with the switch.
const LONGEST_BEACON: (f64, usize) = (10.0, 64);

/// Times are in seconds.
#[derive(Clone, Debug)]
pub struct TwoWay {
    sweep_period: Option<f64>,
    hysteresis_db: f64,
    delay_window: Option<f64>,
    longest_beacon: Option<f64>,
    frame_loss: f64,
    latency: f64,
    /// If the UE moves, the metres over which its shadowing and blockage change.
    pub route: Option<f64>,
    pub events: Vec<Blockage>,
}

impl Builder {
    pub(super) fn two_way(&self) -> Result<TwoWay> {
        Ok(TwoWay {
            sweep_period: self.get(SELECTION_PERIOD)?,
            hysteresis_db: self.get(SELECTION_HYSTERESIS)?,
            delay_window: self.get(SELECTION_DELAY_WINDOW)?,
            longest_beacon: self.get(SELECTION_LONGEST_BEACON)?,
            frame_loss: self.get(CHANNEL_FRAME_LOSS)?,
            latency: self.get(RADIO_LATENCY)?,
            route: self.get(CHANNEL_MOVING)?.then_some(self.get(CHANNEL_DECORRELATION)?),
            events: self.get(CHANNEL_EVENTS)?.unwrap_or_default(),
        })
    }
}

impl Flowgraph {
    /// The seconds without progress after which an end gives up. A `stated` 0 means never.
    pub(crate) fn timeout(&self, stated: Option<f64>, on_radio: bool) -> f64 {
        let frames = TIMEOUT_FRAMES * frame_slots(&self.header()) as f64 / self.symbol_rate();
        let seconds = stated.unwrap_or(TIMEOUTS[usize::from(on_radio)].max(frames));
        if seconds > 0.0 { seconds } else { f64::INFINITY }
    }

    /// The most that the numbers of two taps may differ by. Their delays differ by no more than the
    /// guide between them and as much air again, wherever the UE is.
    fn span(&self) -> Result<usize> {
        let Some(window) = self.two_way.delay_window else { return Ok(usize::MAX) };
        let (place, gaps) = (&self.propagation.environment, self.modulation.nt() - 1);
        let spread = |span: usize| {
            let lengths = (span..place.taps).map(|last| place.tap_x(last) - place.tap_x(last - span));
            (place.guide_index + 1.0) * lengths.fold(0.0, f64::max) / LIGHT_SPEED
        };
        if window < spread(gaps) {
            let least = si(1.001 * spread(gaps), "s");
            let problem =
                format!("even neighbouring taps may spread over {least}; widen the window, or lower nt");
            return Err(self.builder.blame(&["selection.delay_window", "modem.nt"], problem));
        }
        Ok((gaps..place.taps).rfind(|&span| spread(span) <= window).unwrap_or(gaps))
    }

    pub(crate) fn station_settings(&self, timeout: Option<f64>, on_radio: bool) -> Result<Settings> {
        let unswept = Sweep::default();
        Ok(Settings {
            modulation: self.modulation,
            wideband: self.setup.wideband,
            sps: self.waveform().sps(),
            sample_rate: self.setup.sample_rate(),
            taps: self.propagation.environment.taps,
            policy: match (self.rule, &self.listed_taps, self.own_rule()) {
                (_, None, Some(rule)) => Policy::Own(rule.clone()),
                (Rule::Rssi, None, _) => Policy::Strongest,
                (Rule::Separation, None, _) => Policy::Separated,
                _ => Policy::Hold(self.choose_taps(&unswept)),
            },
            plan: self.plan,
            sweep_period: self.two_way.sweep_period,
            hysteresis_db: self.two_way.hysteresis_db,
            span: self.span()?,
            timeout: self.timeout(timeout, on_radio),
            waits_for_ue: on_radio && timeout.is_none(),
        })
    }

    fn duplex_receiver(&self, nr: usize, on_radio: bool, constellation: bool) -> Result<Receiver> {
        let medium = if on_radio { Medium::Radio } else { Medium::Emulator };
        Ok(self.receiver_on(medium, nr)?.with_constellation(constellation))
    }

    pub(crate) fn station(
        &self,
        settings: Settings,
        source: PayloadSource,
        on_radio: bool,
    ) -> Result<Station> {
        self.station_for(FileSender::new(source, self.frame_bytes), settings, on_radio)
    }

    pub(crate) fn station_for<S: Service>(
        &self,
        service: S,
        settings: Settings,
        on_radio: bool,
    ) -> Result<Station<S>> {
        // On a radio, the clock tells this run from the ones before it.
        let clock = std::time::UNIX_EPOCH.elapsed().unwrap_or_default().as_micros() as u32;
        let transmitter = self.transmitter(&Vec::from_iter(0..self.modulation.nt()))?;
        let receiver = self.duplex_receiver(1, on_radio, false)?;
        Ok(Station::new(settings, transmitter, receiver, service, if on_radio { clock } else { 0 }))
    }

    /// A UE that receives a file. See [`terminal_with`](Self::terminal_with).
    pub(crate) fn terminal(&self, nr: usize, on_radio: bool, constellation: bool) -> Result<Terminal> {
        self.terminal_with(FileReceiver::default(), self.fec, nr, on_radio, constellation)
    }

    /// A UE with `nr` antennas that sends with this code. On a radio only the first antenna can send.
    pub(super) fn terminal_with<C: Client>(
        &self,
        client: C,
        fec: Fec,
        nr: usize,
        on_radio: bool,
        constellation: bool,
    ) -> Result<Terminal<C>> {
        let receiver = self.duplex_receiver(nr, on_radio, constellation)?;
        self.terminal_for(client, (receiver, fec), if on_radio { 1 } else { nr })
    }

    /// The same around a given receiver. It can send the beacon from this many `antennas`.
    pub(crate) fn terminal_for<C: Client>(
        &self,
        client: C,
        (receiver, fec): (Receiver, Fec),
        antennas: usize,
    ) -> Result<Terminal<C>> {
        let transmitter = self.transmitter(&Vec::from_iter(0..self.modulation.nt()))?.with_fec(fec);
        let sweep = self.propagation.environment.taps as f64 * (self.plan.dwell + self.plan.discard) as f64;
        let slots = match self.two_way.longest_beacon {
            Some(seconds) => seconds * self.symbol_rate(),
            None => (LONGEST_BEACON.0 * self.symbol_rate()).max(LONGEST_BEACON.1 as f64 * sweep),
        };
        Ok(Terminal::new((receiver, transmitter), self.waveform(), antennas, slots as u64, client))
    }

    pub(crate) fn channels(&self) -> Channels {
        // Unlike the beacon, which is a tone, an answer feels the delays and the clocks' offset.
        let (fading, mut answers, faults) = (self.fading(), self.setup.uplink(), self.setup.impairments);
        (answers.tap_delays, answers.impairments.delay) = (self.setup.tap_delays, faults.delay);
        answers.impairments.clock_offset = 1.0 / (1.0 + faults.clock_offset) - 1.0;
        Channels {
            setup: self.setup,
            uplink: Emulator::new(self.backend, &answers, fading.beacon(0, None)),
            downlink: Emulator::new(self.backend, &self.setup, fading),
            beacons: self.listener(self.uplink()),
            frame_loss: self.two_way.frame_loss,
            latency: self.two_way.latency,
        }
    }

    pub(super) fn check_route(&self) -> Result<()> {
        let (place, keys) = (&self.propagation.environment, ["channel.moving", "channel.speed"]);
        let problem = if self.two_way.route.is_none() {
            return Ok(());
        } else if self.measured.is_some() {
            "a measured channel has no places to move through; leave out channel.moving or channel.measured"
        } else if self.propagation.speed == 0.0 {
            "a moving UE needs a speed; set channel.speed, such as \"10 m/s\""
        } else if place.with_ue_at(0.0).distance(0, 0.0) < self.nr as f64 * self.propagation.wavelength() {
            "the UE would walk through the taps; move geometry.ue away from the waveguide"
        } else {
            return Ok(());
        };
        Err(self.builder.blame(&keys, problem))
    }
}
