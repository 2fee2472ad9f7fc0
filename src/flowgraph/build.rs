//! From settings as text to a checked flowgraph.

use super::units::{self, Units};
use super::{Builder, Flowgraph};
use crate::measurement::Measured;
use crate::text::list;
use padsm_channel::{Impairments, Setup, SwitchModel};
use padsm_common::error::Result;
use padsm_phy::frame::{Fec, MAX_PAYLOAD};
use padsm_phy::modem::{Detector, MAX_NT};
use padsm_phy::selection::{Plan, Rule};
use padsm_phy::simd::Backend;
use padsm_phy::waveform::{MAX_TAPS, Pulse, Waveform};

impl Builder {
    pub fn build(self) -> Result<Flowgraph> {
        let flowgraph = self.build_for_radio()?;
        flowgraph.check_emulation()?;
        Ok(Flowgraph { for_emulator: true, ..flowgraph })
    }

    /// Like [`Builder::build`], for a real radio or a recording, where the emulator's limits do not apply.
    pub fn build_for_radio(self) -> Result<Flowgraph> {
        let modulation = self.modulation()?;
        let (mut environment_name, mut environment) = self.environment()?;
        let measured = self.measured()?;
        if let Some(taps) = measured.as_ref().map(|measured| measured.levels().by_tap().len()) {
            environment.positions.take_if(|_| taps != environment.taps);
            (environment_name, environment.taps) = ("measured channel", taps);
        }
        let paths = measured.as_ref().and_then(Measured::paths);
        let nr = self.antennas(paths)?;
        let redraw_beacon = self.choice("channel.beacon_fading", &[("frozen", false), ("redrawn", true)])?;
        let propagation = self.propagation(environment, measured.is_some())?;
        let flowgraph = Flowgraph {
            for_emulator: false,
            backend: Backend::default(),
            modulation,
            fec: self.choice("modem.fec", &Fec::NAMES)?,
            detector: self.choice("modem.detector", &Detector::NAMES)?,
            nr,
            frame_bytes: self.count("modem.frame_bytes", units::BYTES, [1, MAX_PAYLOAD])?,
            setup: self.setup()?,
            environment_name,
            redraw_beacon: redraw_beacon && paths.is_none(),
            measured,
            measured_offset_db: self.quantity("channel.measured_offset", units::DB, [-300.0, 300.0])?,
            propagation,
            rule: if self.own_rule().is_some() {
                Rule::Own
            } else {
                self.choice("selection.rule", &Rule::NAMES)?
            },
            listed_taps: self.unless("selection.taps", "auto", tap_list)?,
            plan: Plan {
                dwell: self.count("selection.dwell", units::SLOTS, [4, 8192])?,
                discard: self.count("selection.discard", units::SLOTS, [0, 1_000_000])?,
            },
            two_way: self.two_way()?,
            packets: self.packets()?,
            wide_search: self.choice(
                "modem.carrier_search",
                &[("auto", None), ("wide", Some(true)), ("narrow", Some(false))],
            )?,
            #[cfg(feature = "soapy")]
            hardware: self.hardware(&self.setup()?, nr)?,
            builder: self,
        };
        flowgraph.check_listed_taps(MAX_TAPS)?;
        Ok(flowgraph)
    }

    /// The length of a list of taps, if it is one that `modem.nt` could match.
    pub fn tap_count(list: &str) -> Option<usize> {
        tap_list(list).ok().map(|taps| taps.len()).filter(|&count| count <= MAX_NT)
    }

    fn waveform(&self) -> Result<Waveform> {
        let rrc = Pulse::Rrc { rolloff: self.quantity("waveform.rolloff", units::PLAIN, [0.1, 1.0])? };
        Waveform::new(
            self.choice(
                "waveform.pulse",
                &[("half-sine", Pulse::HalfSine), ("hann", Pulse::Hann), ("rrc", rrc)],
            )?,
            self.count("waveform.sps", units::PLAIN, [3, 256])?,
            self.fault("waveform.guard", units::SLOTS, [0.0, 0.5])?,
        )
        .map_err(|error| self.blame(&["waveform.guard", "waveform.pulse", "waveform.sps"], error))
    }

    fn setup(&self) -> Result<Setup> {
        let level = |key, range| self.unless(key, "off", |text| units::DB.parse(text, range));
        let tap = |key| self.unless(key, "off", |text| units::PLAIN.parse_count(text, [0, MAX_TAPS - 1]));
        let bits =
            self.unless("radio.converter_bits", "off", |text| units::BITS.parse_count(text, [2, 24]))?;
        let seed = |text: &str| {
            let seed = units::COUNT.parse_u64(text, [0, u64::MAX]);
            seed.map_err(|_| format!("is not a seed; use a whole number from 0 to {}", u64::MAX))
        };
        let symbol_rate = self.quantity("waveform.symbol_rate", units::SYMBOL_RATE, [1.0, 1e9])?;
        Ok(Setup {
            waveform: self.waveform()?,
            symbol_rate,
            power_dbm: self.quantity("radio.power", units::DBM, [-150.0, 100.0])?,
            tap_delays: self.flag("channel.tap_delays")?,
            upward: false,
            wideband: self.flag("modem.wideband")?,
            switch: SwitchModel {
                settling: self.fault("switch.settling", units::SECONDS, [0.0, 1.0])?,
                isolation_db: level("switch.isolation", [0.0, 200.0])?,
                skew: self.fault("switch.skew", units::SLOTS, [-1000.0, 1000.0])?,
                unmatched_lines: self
                    .choice("switch.control_lines", &[("matched", false), ("unmatched", true)])?,
                stuck_at: tap("switch.stuck_at")?,
                stuck_on: tap("switch.stuck_on")?,
                dead: tap("switch.dead")?,
            },
            impairments: Impairments {
                noise_figure_db: level("radio.noise_figure", [0.0, 100.0])?,
                carrier_offset: self.fault("radio.carrier_offset", units::HERTZ, [-1e10, 1e10])?,
                clock_offset: self.fault("radio.clock_offset", units::PPM, [-1000.0, 1000.0])? / 1e6,
                delay: self.fault("radio.delay", units::SLOTS, [0.0, 1000.0])?,
                linewidth: self.fault("radio.phase_noise", units::HERTZ, [0.0, 1e9])?,
                dc_db: level("radio.dc", [-200.0, 60.0])?,
                iq_gain_db: self.fault("radio.iq_gain", units::DB, [-6.0, 6.0])?,
                iq_phase_degrees: self.fault("radio.iq_phase", units::DEGREES, [-45.0, 45.0])?,
                inverted: self.flag("radio.inverted")?,
                carrier_leak_db: level("radio.carrier_leak", [-200.0, 60.0])?,
                receiver_sps: self
                    .unless("radio.sps", "off", |text| units::PLAIN.parse(text, [3.0, 256.0]))?,
                interference: self.interference(symbol_rate)?,
                converter_bits: bits.map(|bits| bits as u32),
                full_scale_dbm: self
                    .unless("radio.full_scale", "auto", |text| units::DBM.parse(text, [-150.0, 100.0]))?,
            },
            seed: self.get("channel.seed", seed)?,
        })
    }

    pub(super) fn quantity(&self, key: &str, units: Units, range: [f64; 2]) -> Result<f64> {
        self.get(key, |text| units.parse(&self.converted(key, units, text), range))
    }

    pub(super) fn count(&self, key: &str, units: Units, range: [usize; 2]) -> Result<usize> {
        self.get(key, |text| match self.convert(key, units, text) {
            Some(value) => units.parse_count(&value.round().to_string(), range),
            None => units.parse_count(text, range),
        })
    }

    /// A quantity for which `off` means zero.
    pub(super) fn fault(&self, key: &str, units: Units, range: [f64; 2]) -> Result<f64> {
        Ok(self
            .unless(key, "off", |text| units.parse(&self.converted(key, units, text), range))?
            .unwrap_or(0.0))
    }

    /// A value whose unit depends on another key, in the first of `units`: a time for slots, slots
    /// for a time, or ppm of the air frequency for the carrier offset.
    fn convert(&self, key: &str, units: Units, text: &str) -> Option<f64> {
        const ANY: [f64; 2] = [f64::MIN, f64::MAX];
        if units.parse(text, ANY).is_ok() {
            return None;
        }
        let other = |key, units: Units| self.get(key, |text| units.parse(text, ANY)).ok();
        let symbol_rate = || other("waveform.symbol_rate", units::SYMBOL_RATE);
        if units == units::SLOTS {
            Some(units::SECONDS.parse(text, ANY).ok()? * symbol_rate()?)
        } else if units == units::SECONDS && text.to_lowercase().contains("slot") {
            Some(units::SLOTS.parse(text, ANY).ok()? / symbol_rate()?)
        } else if key == "radio.carrier_offset" {
            Some(units::PPM.parse(text, ANY).ok()? * other("channel.air_frequency", units::HERTZ)? / 1e6)
        } else {
            None
        }
    }

    /// `text`, or what [`Builder::convert`] makes of it.
    pub(super) fn converted(&self, key: &str, units: Units, text: &str) -> String {
        self.convert(key, units, text).map_or(text.into(), |value| format!("{value:e} {}", units.name()))
    }

    /// A value, or `None` for the given word.
    pub(super) fn unless<T>(
        &self,
        key: &str,
        word: &str,
        parse: impl FnOnce(&str) -> std::result::Result<T, String>,
    ) -> Result<Option<T>> {
        self.get(key, |text| match text.eq_ignore_ascii_case(word) {
            true => Ok(None),
            false => parse(text).map(Some).map_err(|problem| format!("{problem}, or {word:?}")),
        })
    }

    pub(super) fn choice<T: Copy>(&self, key: &str, choices: &[(&str, T)]) -> Result<T> {
        self.get(key, |text| match choices.iter().find(|(name, _)| name.eq_ignore_ascii_case(text)) {
            Some(&(_, value)) => Ok(value),
            None => {
                Err(format!("is not one of the choices; use {}", list(choices.iter().map(|(name, _)| name))))
            }
        })
    }

    pub(super) fn psk(&self, key: &str) -> Result<usize> {
        self.choice(key, &[("2", 2), ("4", 4), ("8", 8), ("16", 16)])
    }

    pub(super) fn flag(&self, key: &str) -> Result<bool> {
        self.choice(key, &[("true", true), ("false", false), ("on", true), ("off", false)])
    }
}

fn tap_list(text: &str) -> std::result::Result<Vec<usize>, String> {
    let taps = units::PLAIN.parse_list(text, [0.0, (MAX_TAPS - 1) as f64])?;
    let whole = |tap: &f64| (tap.fract() == 0.0).then_some(*tap as usize);
    if let Some(index) = (1..taps.len().min(MAX_TAPS + 1)).find(|&index| taps[..index].contains(&taps[index]))
    {
        return Err(format!("lists tap {} twice; list different taps", taps[index]));
    }
    taps.iter()
        .map(whole)
        .collect::<Option<_>>()
        .ok_or_else(|| "has a fraction; use whole tap numbers".into())
}
