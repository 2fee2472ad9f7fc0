//! The parts that a run can have. Each key names the parts that read it, and each command names the parts that it runs.

/// A set of parts, as bits.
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
/// Sets of taps are ranked by how well the receiver tells them apart.
pub const SEPARATION: Parts = 1 << 15;
/// The closed forms of `theory` are evaluated.
pub const THEORY: Parts = 1 << 16;
/// The taps of the test pattern can follow an emulated UE.
pub const TRACKING: Parts = 1 << 17;
/// The frame format is planned from the taps' delays.
pub const DELAYS: Parts = 1 << 18;
/// The UE of the two-way link runs.
pub const TERMINAL: Parts = 1 << 20;
/// An end carries packets, and the UE is such an end.
pub const PACKETS: Parts = 1 << 21;
pub const PACKET_UPLINK: Parts = 1 << 22;

/// The parts that depend on the number of taps on the waveguide.
pub const LAYOUT: Parts = SWEEP | TERMINAL | THEORY;

/// The parts of a one-way link in one process.
pub const EMULATED_LINK: Parts = WAVEFORM | FRAMING | DETECTION | SWEEP | CHOICE | EMULATOR;
pub const RADIO_LINK: Parts = WAVEFORM | FRAMING | DETECTION | SWEEP | CHOICE | DEVICE | SWITCH;

/// Names the runs that have one of these parts, for a warning.
pub fn describe(parts: Parts) -> String {
    let names = [
        (FRAMING, "the sender of data frames"),
        (DETECTION, "the receiver of data frames"),
        (SWEEP, "a sweep"),
        (CHOICE, "a run that chooses taps"),
        (STATION, "the base station of the two-way link"),
        (TRACKING, "a test pattern that follows an emulated UE"),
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
