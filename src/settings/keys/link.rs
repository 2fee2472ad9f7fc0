//! The keys of `[selection]` and `[packets]`.

use padsm_phy::frame::Fec;
use padsm_phy::selection::Rule;

use super::modem::PSK_ORDERS;
use super::prelude::*;

keys! {
    /// The rule that picks the taps. `rssi` takes the strongest, `nearest` the taps nearest to the UE, `fixed` taps
    /// evenly spaced from end to end, and `separation` the set that the receiver tells apart best.
    SELECTION_RULE: Rule = key("selection.rule", "rssi", &Choice(&Rule::NAMES), CHOICE)
        .when(&[Condition(|flowgraph| flowgraph.listed_taps.is_none(), "the taps are listed")])
        .flag("select", "RULE", SET_UP | BER).column("select");
    /// Use these taps in place of the rule, such as 3,4,5,6. Without `--nt`, the flag also sets `modem.nt`.
    SELECTION_TAPS: Option<Vec<usize>> =
        key("selection.taps", "auto", &Or("auto", Custom(lists::taps, "a list of taps")), CHOICE | TAPS)
        .flag("taps", "LIST", SET_UP);
    /// How long a sweep averages the beacon at each tap. Unless this key is given, `sweep --narrowband` uses
    /// 1024 slots.
    SELECTION_DWELL: usize = key("selection.dwell", "64 slots", &Count(SLOTS, 4, 8192), SWEEP | TERMINAL | THEORY);
    /// How long a sweep waits after the switch moves, before it measures.
    SELECTION_DISCARD: usize = key("selection.discard", "4 slots", &Count(SLOTS, 0, 1_000_000), SWEEP | TERMINAL);
    /// The time between the sweeps of [the two-way link](../internals/link-layer.md#following-the-ue).
    SELECTION_PERIOD: Option<f64> = key("selection.period", "auto", &Or("auto", Number(SECONDS, 1e-3, 1e6)), STATION | TRACKING);
    /// On the two-way link, the margin by which a tap must be stronger than a tap in use to replace it.
    SELECTION_HYSTERESIS: f64 = key("selection.hysteresis", "2 dB", &OffIsZero(Number(DB, 0.0, 100.0)), STATION | TRACKING);
    /// The largest delay spread of the taps that the two-way link chooses, such as `"100 ns"`.
    SELECTION_DELAY_WINDOW: Option<f64> =
        key("selection.delay_window", "off", &Or("off", Number(SECONDS, 0.0, 1.0)), STATION);
    /// The longest beacon that [a poll can ask of a UE](../internals/security.md#what-a-peer-can-do). `auto` is 10 s, or
    /// 64 sweeps if those take longer.
    SELECTION_LONGEST_BEACON: Option<f64> =
        key("selection.longest_beacon", "auto", &Or("auto", Number(SECONDS, 1e-3, 1e6)), TERMINAL);

    /// The most times that a lost frame of [packets](../packets.md) is retransmitted.
    PACKETS_REPEATS: usize = key("packets.repeats", "7", &Count(PLAIN, 0, 100), PACKETS);
    /// The queueing delay that a persistent backlog of packets may add. `auto` is two turns of the link, or
    /// 40 ms in the emulator.
    PACKETS_QUEUE: Option<f64> = key("packets.queue", "auto", &Or("auto", Number(SECONDS, 1e-3, 60.0)), PACKETS);
    /// The PSK order of the packets that a UE sends. `auto` lets the UE choose, or is 4 where `modem.psk` is set.
    PACKETS_UPLINK_PSK: Option<usize> = key("packets.uplink_psk", "auto", &Or("auto", PSK_ORDERS), PACKET_UPLINK).first_default("4");
    /// The error correction of the packets that a UE sends. `auto` follows `modem.fec`.
    PACKETS_UPLINK_FEC: Option<Fec> = key("packets.uplink_fec", "auto", &Or("auto", Choice(&Fec::NAMES)), PACKET_UPLINK);
}
