//! The lines of a report that speak of a radio.

use crate::cli::Report;
use crate::jobs::RadioReport;
use crate::radio::{ReadBack, StreamErrors};

pub fn radio_line(device: &ReadBack, report: &mut Report) {
    report.line("Radio", device);
}

pub fn errors_line(errors: &StreamErrors, report: &mut Report) {
    report.line("Radio errors", errors);
}

/// The lines that open the report of a radio that sent.
pub fn show_radio(radio: &RadioReport, report: &mut Report) {
    radio_line(&radio.device, report);
    radio.switch.iter().for_each(|switch| report.line("Switch", switch));
}

// The rest is for commands that are not yet jobs.

pub fn report_device(device: &ReadBack, report: &mut Report) {
    radio_line(device, report);
    key_device(device, report);
}

pub fn key_device(device: &ReadBack, report: &mut Report) {
    report.key("device", serde_json::json!(device));
}

pub fn report_errors(errors: StreamErrors, report: &mut Report) {
    errors.warn();
    errors_line(&errors, report);
    report.keys(&errors);
}
