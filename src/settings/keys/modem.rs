//! The keys of `[modem]` and `[waveform]`.

use padsm_phy::frame::{Fec, MAX_PAYLOAD};
use padsm_phy::modem::{Detector, Estimator, MAX_NR, MAX_NT, Modem};
use padsm_phy::waveform::Pulse;

use super::prelude::*;

pub(super) const PSK_ORDERS: Choice<usize> = Choice(&[("2", 2), ("4", 4), ("8", 8), ("16", 16)]);
/// The choices of `waveform.pulse`. The RRC's roll-off here is a placeholder, which `waveform.rolloff`
/// replaces.
const PULSES: Choice<Pulse> =
    Choice(&[("half-sine", Pulse::HalfSine), ("hann", Pulse::Hann), ("rrc", Pulse::Rrc { rolloff: 0.0 })]);
const NOT_QAM: &[Condition] =
    &[Condition(|flowgraph| !matches!(flowgraph.modem, Modem::Qam(_)), "qam sends 16-QAM through one tap")];
const HAS_PILOTS: &[Condition] =
    &[Condition(|flowgraph| flowgraph.modem.pilots().is_some(), "it is for the schemes sm and qam")];

keys! {
    /// Taps in use. With 1 the link is plain differential PSK, and needs no switch. With `auto` a two-way run
    /// [chooses](../link.md#modes), and any other run has 4.
    MODEM_NT: Option<usize> = key("modem.nt", "auto", &Or("auto", Count(PLAIN, 1, MAX_NT)), FRAMING | CHOICE | THEORY).first_default("4")
        .flag("nt", "N", SET_UP | MODEL).column("nt").when(NOT_QAM);
    /// Receive antennas.
    MODEM_NR: usize = key("modem.nr", "2", &Count(PLAIN, 1, MAX_NR), EMULATOR | DEVICE_RX | REPLAY | SEPARATION | THEORY)
        .flag("nr", "N", SET_UP | MODEL).column("nr");
    /// PSK order. With `auto` a two-way run chooses, and any other run has 8. The scheme `sm` then has 4.
    MODEM_PSK: Option<usize> = key("modem.psk", "auto", &Or("auto", PSK_ORDERS), FRAMING | SEPARATION | THEORY).first_default("8")
        .flag("psk", "M", SET_UP | MODEL).column("psk").when(NOT_QAM);
    /// Your own orders of the taps, such as 012,120,201,021, which both ends need. The rows give `modem.nt`,
    /// unless that is set with them. See [your own codebook](../extending.md#your-own-codebook).
    MODEM_CODEBOOK: Option<Vec<Vec<usize>>> = key("modem.codebook", "paper",
        &Or("paper", Custom(lists::codebook, "`[[0, 1, 2], [1, 2, 0]]` or `\"012 120\"`")),
        FRAMING | DETECTION | CHOICE | THEORY)
        .flag("codebook", "ROWS", SET_UP | MODEL).column("codebook")
        .when(&[Condition(|flowgraph| flowgraph.modem.pilots().is_none(), "only PA-DSM has a codebook")]);
    /// PA-DSM, coherent spatial modulation, or 16-QAM on one tap. A receiver needs no setting for
    /// [the scheme](../internals/schemes.md). A program can bring its own, with `Flowgraph::with_modem`.
    MODEM_SCHEME: Modem = key("modem.scheme", "dsm", &Choice(&Modem::NAMES), FRAMING | CHOICE).flag("scheme", "NAME", SET_UP);
    /// The pilot slots of sm or qam in each pilot interval, over all taps. The number is rounded to one that the header can carry.
    MODEM_PILOTS: usize = key("modem.pilots", "4", &Count(PLAIN, 1, 1024), FRAMING).flag("pilots", "N", SET_UP).when(HAS_PILOTS);
    /// The time from one pilot burst of sm or qam to the next, such as 0.5ms. `auto` is the paper's 0.5 ms,
    /// and at least 100 slots. Each frame's body also starts and ends with a burst.
    MODEM_PILOT_INTERVAL: Option<f64> = key("modem.pilot_interval", "auto", &Or("auto", Number(SECONDS, 1e-9, 100.0)), FRAMING)
        .flag("pilot-interval", "TIME", SET_UP).when(HAS_PILOTS);
    /// How the receiver of sm or qam estimates the channel between pilots. `held` is the paper's estimate.
    MODEM_ESTIMATOR: Estimator = key("modem.estimator", "interpolated", &Choice(&Estimator::NAMES), DETECTION)
        .flag("estimator", "NAME", SET_UP);
    /// Error correction. See [the codes](../internals/codes.md). With `auto` a two-way run chooses, and any other run has none.
    MODEM_FEC: Option<Fec> = key("modem.fec", "auto", &Or("auto", Choice(&Fec::NAMES)), FRAMING | PACKET_UPLINK).first_default("none")
        .flag("fec", "RATE", SET_UP);
    /// Send wideband frames, which survive the taps' delays and echoes. A receiver needs no setting for
    /// [these frames](../internals/wideband.md). With `auto` the link [chooses](../link.md#modes), and `false` forces the paper's plain frames.
    MODEM_WIDEBAND: Option<bool> = key("modem.wideband", "auto", &Or("auto", BOOLEAN), FRAMING | DOWNLINK).first_default("false").flag("wideband", "", SET_UP);
    /// The receiver's detector.
    MODEM_DETECTOR: Detector = key("modem.detector", "lcml", &Choice(&Detector::NAMES), DETECTION)
        .flag("detector", "NAME", SET_UP);
    /// Payload bytes per frame.
    MODEM_FRAME_BYTES: usize = key("modem.frame_bytes", "1500", &Count(BYTES, 1, MAX_PAYLOAD), FRAMING | PACKET_UPLINK)
        .flag("frame-bytes", "N", SET_UP);
    /// Where the receiver looks for the carrier. `wide` [searches the whole band](../internals/receiver.md#the-carrier-search), and
    /// `narrow` a quarter of the symbol rate. `auto` is wide on a radio, and in a recording of 8 or more samples
    /// per slot. In other recordings `auto` is wide until the first header.
    MODEM_CARRIER_SEARCH: Option<bool> =
        key("modem.carrier_search", "auto", &Or("auto", Choice(&[("wide", true), ("narrow", false)])), DETECTION);

    /// Slots per second, such as 2e6 or 2M.
    WAVEFORM_SYMBOL_RATE: f64 = key("waveform.symbol_rate", "2 Msym/s", &Number(SYMBOL_RATE, 1.0, 1e9), WAVEFORM | THEORY)
        .flag("symbol-rate", "RATE", SET_UP);
    /// Samples per slot.
    WAVEFORM_SPS: usize = key("waveform.sps", "4", &Count(PLAIN, 3, 256), WAVEFORM).flag("sps", "N", SET_UP);
    /// The pulse's shape. See [the air format](air-format.md#pulses).
    WAVEFORM_PULSE: Pulse = key("waveform.pulse", "half-sine", &PULSES, WAVEFORM).flag("pulse", "NAME", SET_UP);
    /// The roll-off of the `rrc` pulse.
    WAVEFORM_ROLLOFF: f64 = key("waveform.rolloff", "0.35", &Number(PLAIN, 0.1, 1.0), WAVEFORM)
        .when(&[Condition(|flowgraph| matches!(flowgraph.waveform().pulse(), Pulse::Rrc { .. }), "it is for the rrc pulse")]);
    /// The silent guard time in each slot. It must leave at least 3 samples for the pulse.
    WAVEFORM_GUARD: f64 = key("waveform.guard", "0 slot", &OffIsZero(Number(SLOTS, 0.0, 0.5)), WAVEFORM);
}
