//! What a report says about a radio: its settings as it gave them back, and its mishaps.

use serde_json::json;

use crate::cli::Report;
use crate::radio::soapy::{Actual, Health};
use crate::switch::Control;
use crate::text::{list, si};

pub fn summary(actual: &Actual) -> String {
    let Actual { device, frequency, sample_rate, gain, antenna, .. } = actual;
    let antenna = if antenna.is_empty() { String::new() } else { format!(", antenna {antenna}") };
    format!(
        "{device} at {} MHz, {}, gain {gain} dB{antenna}",
        frequency.round() / 1e6,
        si(*sample_rate, "S/s")
    )
}

pub fn report_device(actual: &Actual, report: &mut Report) {
    report.line("Radio", summary(actual));
    key_device(actual, report);
}

pub fn key_device(actual: &Actual, report: &mut Report) {
    report.key(
        "device",
        json!({
            "name": actual.device,
            "frequency_hz": actual.frequency,
            "sample_rate": actual.sample_rate,
            "bandwidth_hz": actual.bandwidth,
            "gain_db": actual.gain,
            "antenna": actual.antenna,
        }),
    );
}

pub fn report_switch(control: Control, report: &mut Report) {
    report.line("Switch", control.name());
    report.key("switch", control.name());
}

pub fn report_sending(health: Health, report: &mut Report) {
    const SLOW: &str = "lower the sample rate, or raise device.lead";
    let counts = [
        ("underflows", health.underflows, SLOW),
        ("late_bursts", health.late_bursts, "raise device.lead"),
        ("stream_restarts", health.restarts, "check the radio's cable"),
        ("late_gpio_frames", health.late_switching, "lower --symbol-rate"),
        ("sequencer_underruns", health.sequencer_underruns, "lower --symbol-rate"),
        ("missed_triggers", health.missed_triggers, "check the sequencer's trigger"),
    ];
    report_counts(&counts, report);
}

pub fn report_receiving(health: Health, report: &mut Report) {
    let counts = [
        ("overflows", health.overflows, "lower the sample rate"),
        ("stream_restarts", health.restarts, "check the radio's cable"),
    ];
    report_counts(&counts, report);
}

/// Each count has its key, and what to do about it.
fn report_counts(counts: &[(&str, u64, &str)], report: &mut Report) {
    let mut seen = Vec::new();
    for &(key, count, advice) in counts {
        report.key(key, count);
        if count > 0 {
            let text = format!("{}: {count}", key.replace('_', " ").replace("gpio", "GPIO"));
            log::warn!("{text}. Data may have been lost; if it keeps happening, {advice}");
            seen.push(text);
        }
    }
    report.line("Mishaps", if seen.is_empty() { "none reported".into() } else { list(seen) });
}
