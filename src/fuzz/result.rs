//! Fuzzes the readers of saved results and surveys that `verify` and `plot` use.

use std::sync::atomic::AtomicBool;

use super::input::{Input, seed};
use super::{Target, save, scratch};
use crate::jobs::curve::saved::{Changes, points};
use crate::jobs::{Control, Measure, Plot, Size};
use crate::paper::saved::saved_points;
use crate::results::Saved;
use crate::text::Choice;
use padsm_analysis::simulation::{Detector, Scheme, StopRule, simulate};
use padsm_phy::simd::Backend;

pub const TARGET: Target = Target {
    name: "result",
    run,
    seeds,
    words: "sm qam dstbc aged genie separation nearest fixed feedback frozen shared off all false selection.taps \
            null [] {} ; \t \" # 0:1:3",
};

fn seeds() -> Vec<Vec<u8>> {
    let json = r#"{"version": 1, "scheme": "qam", "csi": "perfect", "nr": 2, "blocks": 1, "seed": 1,
        "k_factor": "inf", "los_phase": "common", "points": [{"snr_db": 5.0, "ber": 0.1, "bit_errors": 40,
        "bits": 400, "trials": 100, "draws": 100, "squared_errors": 52.0}]}"#;
    let files = [
        include_str!("../../tests/curves/rician.csv"),
        include_str!("../../tests/curves/office.csv"),
        include_str!("../../tests/curves/canyon-dstbc.csv"),
        include_str!("../../tests/curves/canyon-sm-aged.csv"),
    ];
    let first_point = files.map(|file| file.split_inclusive('\n').take(2).collect::<String>());
    let texts = first_point.into_iter().chain([json.into()]);
    texts.flat_map(|text| [0, 1].map(|choice| seed(choice, &[&text]))).collect()
}

fn run(bytes: &[u8]) -> bool {
    let mut input = Input(bytes);
    let simulates = input.byte() == 1;
    let Ok(points) =
        Saved::read(&save("result", input.0)).and_then(|saved| saved_points(&saved, Backend::default()))
    else {
        return false;
    };
    for (experiment, saved) in &points {
        let saved = saved.counts;
        let [low, high] = saved.interval();
        assert!(0.0 <= low && low <= high && high <= 1.0, "{low} to {high}");
        let slow =
            experiment.blocks > 16 || matches!(experiment.scheme, Scheme::Dsm(Detector::Exhaustive, _));
        if simulates && !slow {
            let stop_rule = StopRule { errors: u64::MAX, trials: 16, threads: 1 };
            let now = simulate(experiment, stop_rule, &AtomicBool::new(false), |_| ()).unwrap();
            assert!(now.bit_errors <= now.bits && !saved.discrepancy(&now, 0.001).is_nan());
        }
    }
    true
}

pub const PLOTTED: Target = Target {
    name: "plotted",
    run: plot,
    seeds: plotted_seeds,
    words: "radio geometry.ue.x waveform.symbol_rate sym/s device.tx_gain union_bound ue_x power_dbm -inf null [] {} ; \"",
};

fn plotted_seeds() -> Vec<Vec<u8>> {
    let files = [
        include_str!("../../tests/stored/version-1/curve.csv"),
        include_str!("../../tests/stored/version-1/curve.json"),
        include_str!("../../tests/curves/office.csv"),
        "snr_db,union_bound,version\n0,1.5,1\n30,2e-9,1\n",
        "tap,rssi_db,x_m,y_m,chosen,unit\n0,-50,0,,1,dBm\n1,-60,0,,0,dBm\n0,-55,1.5,,1,dBm\n",
    ];
    files.iter().flat_map(|text| [0, 4].map(|choice| seed(choice, &[text]))).collect()
}

fn plot(bytes: &[u8]) -> bool {
    let mut input = Input(bytes);
    let (choice, path) = (usize::from(input.byte()), save("plotted", input.0));
    // Skip inputs that mention `measured`, because that key could name any file on the machine.
    if !String::from_utf8_lossy(input.0).contains("measured") {
        let changes =
            Changes { flowgraph: None, as_saved: false, settings: &[], backend: Backend::default() };
        let _ = Saved::read(&path).and_then(|saved| points(&saved, &changes));
    }
    let mut plot = Plot::new([path], scratch("plotted.svg"));
    (plot.measure, plot.size) = (Measure::ALL[choice % 4].0, Size::ALL[choice / 4 % 2].0);
    plot.run(&mut Control::new()).is_ok()
}
