//! The keys that a flowgraph may hold, and the flowgraphs that are built in.

/// The format version that this release writes, and the highest that it reads.
pub const VERSION: u32 = 1;

pub const SHIPPED: [(&str, &str); 7] = [
    ("office", include_str!("../../flowgraphs/office.toml")),
    ("factory", include_str!("../../flowgraphs/factory.toml")),
    ("canyon", include_str!("../../flowgraphs/canyon.toml")),
    ("ideal", include_str!("../../flowgraphs/ideal.toml")),
    ("office-50", include_str!("../../flowgraphs/office-50.toml")),
    ("factory-50", include_str!("../../flowgraphs/factory-50.toml")),
    ("canyon-50", include_str!("../../flowgraphs/canyon-50.toml")),
];

/// The one key whose value is a list of lists.
pub const CODEBOOK: &str = "modem.codebook";

/// A set of the parts that a run can have. A key has an effect only in a run with one of its parts.
pub type Parts = u32;

/// Samples are made or read, at some rate and with some pulse.
pub const WAVEFORM: Parts = 1;
/// Data frames are built.
pub const FRAMING: Parts = 1 << 1;
/// Data frames are searched for and decoded.
pub const DETECTION: Parts = 1 << 2;
/// The beacon is measured through each tap.
pub const SWEEP: Parts = 1 << 3;
/// A rule picks the taps.
pub const CHOICE: Parts = 1 << 4;
/// The taps that the user lists are used.
pub const TAPS: Parts = 1 << 5;
/// The base station of the two-way link runs.
pub const STATION: Parts = 1 << 6;
/// The emulator carries frames to the UE.
pub const DOWNLINK: Parts = 1 << 7;
/// The emulator carries the beacon to the base station.
pub const UPLINK: Parts = 1 << 8;
pub const EMULATOR: Parts = DOWNLINK | UPLINK;
/// The emulator stands between the two ends of the two-way link.
pub const TWO_WAY_AIR: Parts = 1 << 9;
/// A real radio sends, or receives.
pub const DEVICE_TX: Parts = 1 << 10;
pub const DEVICE_RX: Parts = 1 << 11;
pub const DEVICE: Parts = DEVICE_TX | DEVICE_RX;
/// A real switch is driven.
pub const SWITCH: Parts = 1 << 12;
/// A recording is decoded.
pub const REPLAY: Parts = 1 << 13;
/// A sounding through radios is scaled to the emulator's power and noise.
pub const SCALE: Parts = 1 << 14;
/// The set that is best by separation is named.
pub const SEPARATION: Parts = 1 << 15;
/// The UE of the two-way link runs.
pub const TERMINAL: Parts = 1 << 20;
/// An end carries packets, and the UE is such an end.
pub const PACKETS: Parts = 1 << 21;
pub const PACKET_UPLINK: Parts = 1 << 22;

/// The parts of a one-way link in one process.
pub const EMULATED_LINK: Parts = WAVEFORM | FRAMING | DETECTION | SWEEP | CHOICE | EMULATOR;
pub const RADIO_LINK: Parts = WAVEFORM | FRAMING | DETECTION | SWEEP | CHOICE | DEVICE | SWITCH;

/// The kind of run that has one of these parts, in words.
pub fn describe(parts: Parts) -> String {
    let names = [
        (FRAMING, "the sender of data frames"),
        (DETECTION, "the receiver of data frames"),
        (SWEEP, "a sweep"),
        (CHOICE, "a run that chooses taps"),
        (STATION, "the base station of the two-way link"),
        (TERMINAL, "the UE of the two-way link"),
        (PACKETS, "a link that carries packets"),
        (PACKET_UPLINK, "a UE that sends packets"),
        (EMULATOR, "the emulator"),
        (DOWNLINK, "the emulated downlink"),
        (UPLINK, "the emulated beacon"),
        (TWO_WAY_AIR, "the emulated two-way link"),
        (DEVICE, "a real radio"),
        (DEVICE_TX, "a real radio that sends"),
        (DEVICE_RX, "a real radio that receives"),
        (SWITCH, "a real switch"),
        (REPLAY, "a recording"),
    ];
    let (mut left, mut named) = (parts, Vec::new());
    for (part, name) in names {
        if left & part == part {
            left &= !part;
            named.push(name);
        }
    }
    named.join(", or ")
}

/// Each key, its value when nothing sets it, and the parts that read it. Stored files rely on the
/// values, so they never change. An empty value is taken from the environment.
pub const KEYS: &[(&str, &str, Parts)] = &[
    ("modem.nt", "4", FRAMING | CHOICE),
    ("modem.nr", "2", DOWNLINK | DEVICE_RX | REPLAY),
    ("modem.psk", "8", FRAMING | SEPARATION),
    (CODEBOOK, "paper", FRAMING | DETECTION),
    ("modem.fec", "none", FRAMING | PACKET_UPLINK),
    ("modem.wideband", "false", FRAMING | DOWNLINK),
    ("modem.detector", "lcml", DETECTION),
    ("modem.frame_bytes", "1500", FRAMING | PACKET_UPLINK),
    ("modem.carrier_search", "auto", DETECTION),
    ("waveform.symbol_rate", "2 Msym/s", WAVEFORM),
    ("waveform.sps", "4", WAVEFORM),
    ("waveform.pulse", "half-sine", WAVEFORM),
    ("waveform.rolloff", "0.35", WAVEFORM),
    ("waveform.guard", "0 slot", WAVEFORM),
    ("radio.power", "0 dBm", EMULATOR | SCALE),
    ("radio.noise_figure", "7 dB", EMULATOR | SCALE),
    ("radio.carrier_offset", "40 kHz", EMULATOR),
    ("radio.clock_offset", "10 ppm", DOWNLINK),
    ("radio.delay", "off", DOWNLINK),
    ("radio.phase_noise", "off", EMULATOR),
    ("radio.dc", "off", EMULATOR),
    ("radio.iq_gain", "off", EMULATOR),
    ("radio.iq_phase", "off", EMULATOR),
    ("radio.inverted", "false", EMULATOR),
    ("radio.carrier_leak", "off", EMULATOR),
    ("radio.sps", "off", DOWNLINK),
    ("radio.spur", "off", EMULATOR),
    ("radio.spur_offset", "auto", EMULATOR),
    ("radio.neighbour", "off", EMULATOR),
    ("radio.neighbour_offset", "auto", EMULATOR),
    ("radio.impulses", "off", EMULATOR),
    ("radio.impulse_period", "2000 slots", EMULATOR),
    ("radio.impulse_length", "4 slots", EMULATOR),
    ("radio.converter_bits", "12", EMULATOR),
    ("radio.full_scale", "auto", EMULATOR),
    ("device.frequency", "2.45 GHz", DEVICE),
    ("device.tx_gain", "lowest", DEVICE_TX),
    ("device.rx_gain", "middle", DEVICE_RX),
    ("device.bandwidth", "auto", DEVICE),
    ("device.lo_offset", "off", DEVICE),
    ("device.tx_antenna", "auto", DEVICE_TX),
    ("device.rx_antenna", "auto", DEVICE_RX),
    ("device.tx_channel", "0", DEVICE_TX),
    ("device.rx_channels", "auto", DEVICE_RX),
    ("device.clock_source", "auto", DEVICE),
    ("device.master_clock", "auto", DEVICE),
    ("device.tx_stream_args", "none", DEVICE_TX),
    ("device.rx_stream_args", "none", DEVICE_RX),
    ("device.lead", "100 ms", DEVICE_TX),
    ("device.lead_in", "off", DEVICE_TX),
    ("radio.latency", "off", TWO_WAY_AIR),
    ("switch.settling", "15 ns", EMULATOR),
    ("switch.isolation", "60 dB", EMULATOR),
    ("switch.skew", "0.05 slot", EMULATOR),
    ("switch.control_lines", "matched", DOWNLINK),
    ("switch.stuck_at", "off", EMULATOR),
    ("switch.stuck_on", "off", EMULATOR),
    ("switch.dead", "off", EMULATOR),
    ("switch.control", "none", SWITCH),
    ("switch.advance", "0 slot", SWITCH),
    ("switch.pins", "0:1:7", SWITCH),
    ("switch.polarity", "active-high", SWITCH),
    ("switch.addressing", "binary", SWITCH),
    ("switch.table", "off", SWITCH),
    ("switch.gpio_bank", "auto", SWITCH),
    ("switch.readback", "true", SWITCH),
    ("switch.port", "none", SWITCH),
    ("switch.trigger", "auto", SWITCH),
    ("switch.trigger_pin", "0", SWITCH),
    ("switch.sequencer_clock", "0 ppm", SWITCH),
    ("selection.rule", "rssi", CHOICE),
    ("selection.taps", "auto", CHOICE | TAPS),
    ("selection.dwell", "64 slots", SWEEP),
    ("selection.discard", "4 slots", SWEEP),
    ("selection.period", "auto", STATION),
    ("selection.hysteresis", "2 dB", STATION),
    ("selection.delay_window", "off", STATION),
    ("selection.longest_beacon", "auto", TERMINAL),
    ("packets.repeats", "7", PACKETS),
    ("packets.queue", "auto", PACKETS),
    ("packets.uplink_psk", "4", PACKET_UPLINK),
    ("packets.uplink_fec", "auto", PACKET_UPLINK),
    ("channel.environment", "office", EMULATOR | SWEEP),
    ("channel.seed", "1", EMULATOR),
    ("channel.air_frequency", "16.95 GHz", EMULATOR),
    ("channel.speed", "0 m/s", EMULATOR),
    ("channel.moving", "false", EMULATOR),
    ("channel.decorrelation", "10 m", EMULATOR),
    ("channel.events", "off", EMULATOR),
    ("channel.frame_loss", "off", TWO_WAY_AIR),
    ("channel.path_loss", "true", EMULATOR),
    ("channel.shadowing", "shared", EMULATOR),
    ("channel.blockage", "true", EMULATOR),
    ("channel.scatter", "true", EMULATOR),
    ("channel.beacon_fading", "frozen", UPLINK),
    ("channel.tap_delays", "true", DOWNLINK),
    ("channel.echoes", "off", EMULATOR),
    ("channel.measured", "off", EMULATOR | SWEEP),
    ("channel.measured_offset", "0 dB", EMULATOR),
    ("sweep_file.first_tap", "auto", EMULATOR | SWEEP | TAPS),
    ("sweep_file.rssi_sign", "auto", EMULATOR | SWEEP | TAPS),
    ("sweep_file.columns", "auto", EMULATOR | SWEEP | TAPS),
    ("sweep_file.no_reading", "auto", EMULATOR | SWEEP | TAPS),
    ("geometry.length", "", EMULATOR),
    ("geometry.width", "", EMULATOR),
    ("geometry.height", "", EMULATOR),
    ("geometry.ue", "", EMULATOR),
    ("geometry.taps", "", EMULATOR | SWEEP),
    ("geometry.positions", "even", EMULATOR | SWEEP),
    ("geometry.los_range", "", EMULATOR),
    ("geometry.exponent_los", "", EMULATOR),
    ("geometry.exponent_nlos", "", EMULATOR),
    ("geometry.shadowing_los", "", EMULATOR),
    ("geometry.shadowing_nlos", "", EMULATOR),
    ("geometry.guide_loss", "", EMULATOR),
    ("geometry.guide_index", "", EMULATOR),
];

/// What to do about a key that is not in [`KEYS`].
pub fn advice(unknown: &str) -> String {
    let (section, name) = unknown.split_once('.').unwrap_or(("", unknown));
    let parts = || KEYS.iter().filter_map(|(key, ..)| key.split_once('.'));
    let score = |(known_section, known): (&str, &str)| {
        let same_section = if known_section == section { 0.01 } else { 0.0 };
        // A unit is often put in the name, as in `power_dbm`.
        let with_suffix = name.strip_prefix(known).is_some_and(|rest| rest.starts_with('_'));
        same_section + if with_suffix { 0.9 } else { strsim::normalized_damerau_levenshtein(name, known) }
    };
    // Of keys that are as likely, the first in the table is taken.
    let likeliest = parts().filter(|_| name.len() < 64).min_by(|&a, &b| score(b).total_cmp(&score(a)));
    match (likeliest.filter(|&key| score(key) > 0.6), section_advice(section)) {
        (Some((section, name)), _) => format!("did you mean {section}.{name}?"),
        (None, Some(advice)) => advice,
        (None, None) => {
            let names = parts().filter(|(known, _)| *known == section).map(|(_, name)| name);
            format!("[{section}] takes {}", crate::text::list(names))
        }
    }
}

/// What to do about a section, unless it is a known one.
pub fn section_advice(section: &str) -> Option<String> {
    let mut sections: Vec<_> = KEYS.iter().filter_map(|(key, ..)| Some(key.split_once('.')?.0)).collect();
    sections.dedup();
    (!sections.contains(&section)).then(|| format!("the sections are {}", crate::text::list(sections)))
}
