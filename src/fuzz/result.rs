//! The results that `ber` saves, as `verify` reads them.

use std::sync::atomic::AtomicBool;

use super::input::{Input, seed};
use super::{Target, save};
use crate::analysis::simulation::{Budget, Detector, Scheme, simulate};
use crate::paper::saved::saved_points;
use crate::simd::Backend;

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
    let Ok(points) = saved_points(&save("result", input.0), Backend::default()) else { return false };
    for (experiment, saved) in &points {
        let saved = saved.counts;
        let [low, high] = saved.interval();
        assert!(0.0 <= low && low <= high && high <= 1.0, "{low} to {high}");
        let slow =
            experiment.blocks > 16 || matches!(experiment.scheme, Scheme::Dsm(Detector::Exhaustive, _));
        if simulates && !slow {
            let budget = Budget { errors: u64::MAX, trials: 16, threads: 1 };
            let now = simulate(experiment, budget, &AtomicBool::new(false), |_| ()).unwrap();
            assert!(now.bit_errors <= now.bits && !saved.discrepancy(&now, 0.001).is_nan());
        }
    }
    true
}
