//! Builds the ends of the two-way link from a flowgraph, for a radio or for the emulator.

use super::{Channels, EmulatedAir, EmulatedUe};
use crate::flowgraph::{Flowgraph, Medium};
use crate::text::si;
use padsm_channel::{Emulator, LIGHT_SPEED, Setup};
use padsm_common::error::Result;
use padsm_mac::application::{Client, Service};
use padsm_mac::message::ServiceKind;
use padsm_mac::{
    Adapts, Credentials, Entropy, Key, LinkSettings, MAX_USERS, Mode, PayloadSink, RatePolicy, Station,
    StationSettings, TapPolicy, Terminal, TerminalSettings,
};
use padsm_phy::chain::{Receiver, Transmitter};
use padsm_phy::modem::{Detector, MAX_NT, Modem};
use padsm_phy::selection::{Rule, Sweep};

/// The default seconds without progress after which an end gives up: in the emulator, and on a radio. Where
/// frames are long, the timeout is at least the air time of [`TIMEOUT_FRAMES`] frames.
const TIMEOUTS: [f64; 2] = [10.0, 60.0];
const TIMEOUT_FRAMES: f64 = 100.0;
/// The longest beacon that a UE sends by default: the longer of this many seconds and the duration of this
/// many sweeps. A radio without timestamps needs dozens of sweeps' worth, to align its samples with the
/// switch.
const LONGEST_BEACON: (f64, usize) = (10.0, 64);

/// The timeout, in slots, on an emulated channel that never changes. By then link adaptation has tried every
/// mode.
const STATIC_TIMEOUT_SLOTS: f64 = 4e6;
/// Below this symbol rate, a radio sends wideband frames only if they are asked for. Slots are then too long
/// for echoes to matter.
const SLOWEST_WIDEBAND: f64 = 1e6;
/// The default frame size, which link adaptation may shorten. Any other size was set by the user, and is
/// kept.
const DEFAULT_FRAME_BYTES: usize = 1500;

/// The ids of the random number streams of the base station and of the key. A UE's stream has its user id.
const STATION_END: u64 = 0;
const KEY_END: u64 = u64::MAX;

impl Flowgraph {
    /// The seconds without progress after which an end gives up. `stated` is the user's value, in which 0
    /// means never.
    pub(crate) fn timeout(&self, stated: Option<f64>, on_radio: bool) -> f64 {
        let frames = TIMEOUT_FRAMES * self.downlink_mode().data_slots() as f64 / self.symbol_rate();
        let two_way = &self.two_way;
        let is_static =
            !on_radio && !self.changes_with_time() && two_way.frame_loss == 0.0 && two_way.latency == 0.0;
        let most = if is_static { STATIC_TIMEOUT_SLOTS / self.symbol_rate() } else { f64::INFINITY };
        let seconds = stated.unwrap_or(TIMEOUTS[usize::from(on_radio)].min(most).max(frames));
        if seconds > 0.0 { seconds } else { f64::INFINITY }
    }

    fn changes_with_time(&self) -> bool {
        self.propagation.speed != 0.0 || !self.two_way.events.is_empty()
    }

    /// The largest difference between two taps' numbers that keeps their delays within
    /// `selection.delay_window`. Wherever the UE is, two taps' delays differ by at most the travel time along
    /// the waveguide between them plus that over the same distance in air.
    fn span(&self) -> Result<usize> {
        let Some(window) = self.two_way.delay_window else { return Ok(usize::MAX) };
        let (place, gaps) = (&self.propagation.environment, self.modulation.nt() - 1);
        let spread = |span: usize| {
            let lengths = (span..place.taps).map(|last| place.tap_x(last) - place.tap_x(last - span));
            (place.guide_index + 1.0) * lengths.fold(0.0, f64::max) / LIGHT_SPEED
        };
        if window < spread(gaps) {
            let least = si(1.001 * spread(gaps), "s");
            let problem = format!(
                "even neighbouring taps may spread over {least} of delay, which is more than \
                     selection.delay_window; widen the window, or lower nt"
            );
            return Err(self.builder.blame(&["selection.delay_window", "modem.nt"], problem));
        }
        Ok((gaps..place.taps).rfind(|&span| spread(span) <= window).unwrap_or(gaps))
    }

    pub(crate) fn downlink_mode(&self) -> Mode {
        Mode::new(self.modulation, self.fec, self.setup.wideband, self.frame_bytes).with_modem(self.modem)
    }

    /// Whether `link` and `tx` choose between plain and wideband frames themselves. They do not if the user
    /// chose a detector, because wideband frames would use the equaliser instead of it.
    pub(crate) fn chooses_format(&self, on_radio: bool) -> bool {
        self.builder.is("modem.wideband", "auto")
            && self.modem == Modem::Dsm
            && self.detector == Detector::Lcml
            && (!on_radio || self.symbol_rate() >= SLOWEST_WIDEBAND)
    }

    /// The parts of the downlink's mode that link adaptation chooses in a two-way run.
    pub(crate) fn adapts(&self, on_radio: bool) -> Result<Adapts> {
        // Link adaptation predicts errors with a model of PA-DSM, so it is off for other schemes.
        let is_auto = |key: &str| self.builder.is(key, "auto") && self.modem == Modem::Dsm;
        // A custom codebook works for only one Nt, so Nt can adapt only with the paper's codebook.
        let has_paper_codebook = self.modulation.own_codebook().is_none();
        // Nt may grow only under the RSSI rule, which can choose a new set of any size, and not on a radio,
        // whose switch was checked only for the flowgraph's Nt.
        let may_grow = self.rule == Rule::Rssi && self.listed_taps.is_none() && !on_radio;
        let most_taps = if may_grow { MAX_NT } else { self.modulation.nt() };
        let most_taps = most_taps.min(self.propagation.environment.taps).min(self.span()?.saturating_add(1));
        let adapts = Adapts {
            nt: (is_auto("modem.nt") && has_paper_codebook).then_some(most_taps),
            psk: is_auto("modem.psk") && has_paper_codebook,
            fec: is_auto("modem.fec"),
            wideband: self.chooses_format(on_radio),
            frame_bytes: false,
        };
        let keeps_size = self.is_given("modem.frame_bytes") || self.frame_bytes != DEFAULT_FRAME_BYTES;
        Ok(Adapts { frame_bytes: adapts != Adapts::default() && !keeps_size, ..adapts })
    }

    fn link_settings(&self) -> LinkSettings {
        let (sample_rate, sps) = (self.setup.sample_rate(), self.waveform().sps());
        LinkSettings { sample_rate, sps, repeats: self.packets.repeats, queue: self.packets.queue }
    }

    /// The link layer gives each frame its own taps, so this transmitter's taps are placeholders.
    fn link_transmitter(&self) -> Result<Transmitter> {
        self.transmitter(&Vec::from_iter(0..self.modulation.nt()))
    }

    /// The settings of a base station that runs with no time limit. On a radio it waits indefinitely for its
    /// first UE, unless a `timeout` is given.
    pub(crate) fn station_settings(&self, timeout: Option<f64>, on_radio: bool) -> Result<StationSettings> {
        Ok(StationSettings {
            link: self.link_settings(),
            mode: self.downlink_mode(),
            adapts: self.adapts(on_radio)?,
            rate: RatePolicy::default(),
            users: if on_radio { MAX_USERS } else { 1 },
            taps: self.propagation.environment.taps,
            policy: match (self.rule, &self.listed_taps, self.own_rule()) {
                (_, None, Some(rule)) => TapPolicy::Own(rule.clone()),
                (Rule::Rssi, None, _) => TapPolicy::Strongest,
                (Rule::Separation, None, _) => TapPolicy::Separated,
                _ => TapPolicy::Hold(self.choose_taps(&Sweep::default())),
            },
            plan: self.plan,
            sweep_period: self.two_way.sweep_period,
            hysteresis_db: self.two_way.hysteresis_db,
            span: self.span()?,
            timeout: self.timeout(timeout, on_radio),
            waits_for_ue: on_radio && timeout.is_none(),
            duration: f64::INFINITY,
        })
    }

    /// Builds a base station with round-robin scheduling, whose uplink receiver is set up for `medium`.
    pub(crate) fn station(
        &self,
        settings: StationSettings,
        service: Box<dyn Service>,
        credentials: Credentials,
        medium: Medium,
    ) -> Result<Station> {
        let modem = (self.link_transmitter()?, self.receiver_on(medium, 1)?);
        Station::new(settings, modem, credentials, service)
    }

    /// Builds a UE that listens with `receiver`, and has `antennas` antennas that can send the beacon.
    pub(crate) fn terminal(
        &self,
        (client, id): (Box<dyn Client>, Option<u8>),
        credentials: Credentials,
        (receiver, antennas): (Receiver, usize),
    ) -> Result<Terminal> {
        self.terminal_with((client, id), credentials, (receiver, antennas), RatePolicy::default())
    }

    /// Like [`terminal`](Self::terminal), with a `rate` control for the uplink.
    pub(crate) fn terminal_with(
        &self,
        (client, id): (Box<dyn Client>, Option<u8>),
        credentials: Credentials,
        (receiver, antennas): (Receiver, usize),
        rate: RatePolicy,
    ) -> Result<Terminal> {
        let sweep = self.sweep_slots() as f64;
        let longest_beacon = match self.two_way.longest_beacon {
            Some(seconds) => seconds * self.symbol_rate(),
            None => (LONGEST_BEACON.0 * self.symbol_rate()).max(LONGEST_BEACON.1 as f64 * sweep),
        };
        let own_fec = self.packets.uplink_fec.filter(|_| client.kind() == ServiceKind::Packets);
        let downlink = self.adapts(false)?;
        let psk = downlink.psk && self.builder.is("packets.uplink_psk", "auto");
        let settings = TerminalSettings {
            link: self.link_settings(),
            waveform: self.waveform(),
            id,
            mode: Mode::new(
                self.packets.uplink,
                own_fec.unwrap_or(self.fec),
                self.setup.wideband,
                self.frame_bytes,
            ),
            adapts: Adapts { psk, fec: downlink.fec && own_fec.is_none(), ..downlink },
            rate,
            receive_antennas: self.nr,
            antennas,
            longest_beacon: longest_beacon as u64,
        };
        Terminal::new(settings, (self.link_transmitter()?, receiver), credentials, client)
    }

    /// The credentials of the end numbered `end` in an emulated run. Their throwaway key is derived from the
    /// seed.
    pub(crate) fn emulated_credentials(&self, end: u64) -> Result<Credentials> {
        let key = Key::generate(&mut Entropy::seeded(self.setup.seed, KEY_END))?;
        Ok(Credentials {
            key: Some(key),
            key_file: String::new(),
            entropy: Entropy::seeded(self.setup.seed, end),
        })
    }

    /// The channel of the emulated user with this id.
    pub(crate) fn channels(&self, id: u8) -> Channels {
        // All users share the environment's random draw, but each gets its own seed for the noise.
        let setup = Setup { seed: self.setup.seed ^ u64::from(id - 1) << 48, ..self.setup };
        // The beacon is a tone, so its emulator can ignore delays and clock offset. The emulator for answers
        // has to include both.
        let (fading, mut answers) = (self.fading(), setup.uplink());
        (answers.tap_delays, answers.impairments.delay) = (setup.tap_delays, setup.impairments.delay);
        answers.impairments.clock_offset = 1.0 / (1.0 + setup.impairments.clock_offset) - 1.0;
        Channels {
            setup,
            uplink: Emulator::new(self.backend, &answers, fading.beacon(0, None)),
            downlink: Emulator::new(self.backend, &setup, fading),
            beacons: self.listener(self.uplink()),
            frame_loss: self.two_way.frame_loss,
            latency: self.two_way.latency,
        }
    }

    /// A base station and the emulated air to its UEs, one for each of the `clients`. With `constellation`, the UEs'
    /// frames include their blocks and constellation points.
    pub(crate) fn emulated_cell<I: PayloadSink>(
        &self,
        settings: StationSettings,
        (service, clients): (Box<dyn Service>, Vec<Box<dyn Client>>),
        (sink, constellation): (I, bool),
    ) -> Result<(Station, EmulatedAir<I>)> {
        let settings = StationSettings { users: clients.len() as u8, ..settings };
        let (is_held, mut ues) = (matches!(settings.policy, TapPolicy::Hold(_)), Vec::new());
        let rate = settings.rate.clone();
        let mut station =
            self.station(settings, service, self.emulated_credentials(STATION_END)?, Medium::Emulator)?;
        for ((client, user), id) in clients.into_iter().zip(self.each_user()).zip(1..) {
            let receiver =
                user.receiver(user.nr)?.with_constellation(constellation).with_blocks(constellation);
            let terminal = user.terminal_with(
                (client, Some(id)),
                self.emulated_credentials(id.into())?,
                (receiver, user.nr),
                rate.clone(),
            )?;
            ues.push(EmulatedUe::new(terminal, user.channels(id)));
            if is_held && user.rule == Rule::Nearest {
                station.start_from(id, &[], &user.choose_taps(&Sweep::default()));
            }
        }
        Ok((station, EmulatedAir::new(ues, sink)))
    }
}
