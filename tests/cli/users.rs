//! `link --duration` with several users, and `padsm key`.

use serde_json::Value;

use crate::sandbox::{Run, Sandbox};

const THREE: &str = "--env canyon --sps 3 --set geometry.users=[[30,18,1.5],[95,18,1.5],[170,18,1.5]]";

fn number(result: &Value, key: &str) -> f64 {
    result[key].as_f64().unwrap()
}

#[test]
fn three_users_share_the_canyon_fairly_each_through_its_own_taps() {
    let sandbox = Sandbox::new();
    let run = |flags: &str| {
        sandbox
            .run(&format!(
                "link --duration 1.5 --nt 4 --psk 4 --fec none --set modem.wideband=false --json {flags}"
            ))
            .exits(0)
            .json()
    };
    let (alone, together) = (run("--env canyon --sps 3"), run(THREE));
    assert!(number(&together, "goodput_bps") > 0.9 * number(&alone, "goodput_bps"), "{together}");
    assert!(number(&together, "fairness") > 0.98 && alone["fairness"] == 1.0, "{together}");
    for (user, (id, x)) in
        together["users"].as_array().unwrap().iter().zip([(1, 30.0), (2, 95.0), (3, 170.0)])
    {
        let taps: Vec<f64> = serde_json::from_value(user["taps"].clone()).unwrap();
        let centre = taps.iter().sum::<f64>() / 4.0 * 200.0 / 99.0;
        assert!(user["id"] == id && (centre - x).abs() < 20.0 && number(user, "fer") < 0.1, "{user}");
    }
}

#[test]
fn a_user_out_of_reach_is_reported_and_costs_the_others_little() {
    let sandbox = Sandbox::new();
    let area = "--set geometry.width=2000 --set geometry.users=[[7,1000,1.5],[7,0,1.5]]";
    let flags =
        format!("link --duration 1 {area} --scheduler proportional-fair --screenshot view.svg --json");
    let result = sandbox.run(&flags).exits(0).json();
    let users = &result["users"];
    assert!(number(&users[0], "air_time_share") > 0.95 && users[1]["goodput_bps"] == 0.0, "{result}");
    assert_eq!(result["fairness"], 0.5);
}

#[test]
fn what_several_users_cannot_do_is_refused() {
    let (sandbox, many) = (Sandbox::new(), "[1,3,1],".repeat(17));
    for (flags, message) in [
        (&format!("--duration 1 --set geometry.users=[{many}]")[..], "up to 16"),
        ("--duration 1 --set geometry.users=[[1,3,1],[2,3]]", "is not a list of positions"),
        ("--duration 1 --set geometry.users=[[1,3,1],[99,3,1]]", "move geometry.users inside"),
        (&format!("--duration 1 --track t.svg {THREE}"), "follows one user"),
        ("--duration 0", "--duration"),
        ("--duration 1 --output out", "cannot be used with"),
        ("--duration 1 --scheduler fifo", "proportional-fair"),
    ] {
        sandbox.run(&format!("link {flags}")).exits(2).says(message);
    }
    sandbox.run("link --duration 0.05 --power-dbm -90").exits(1).says("no answer from the UE");
}

#[test]
fn ends_that_start_together_make_one_private_key_and_show_only_its_fingerprint() {
    let sandbox = Sandbox::new();
    let children = Vec::from_iter((0..6).map(|_| sandbox.start("key --json --verbose")));
    let runs = Vec::from_iter(
        children.into_iter().map(|child| Run::from(child.wait_with_output().unwrap()).exits(0)),
    );
    let first = runs[0].json();
    assert!(runs.iter().all(|run| run.json()["fingerprint"] == first["fingerprint"]));
    assert_eq!(runs.iter().filter(|run| run.json()["created"] == true).count(), 1);
    let file = std::path::Path::new(first["file"].as_str().unwrap());
    let secret = std::fs::read_to_string(file).unwrap();
    assert!(runs.iter().all(|run| !(run.text() + &run.stderr).contains(&secret[..8])));
    assert_eq!(std::fs::read_dir(file.parent().unwrap()).unwrap().count(), 1);

    // Copy the key as a Windows editor would save it, and with ordinary file permissions.
    sandbox.write("copy", format!("\u{feff}{}\r\n", secret.trim().to_uppercase()));
    assert_eq!(sandbox.run("key --key copy --json").exits(0).json()["fingerprint"], first["fingerprint"]);
    #[cfg(unix)]
    for file in [file, &sandbox.path("copy")] {
        assert_eq!(std::os::unix::fs::MetadataExt::mode(&file.metadata().unwrap()) & 0o777, 0o600);
    }
    assert_ne!(sandbox.run("key --key other --json").exits(0).json()["fingerprint"], first["fingerprint"]);
    sandbox.write("cut", &secret[..63]);
    assert!(!sandbox.run("key --key cut").exits(2).says("is no key file").stderr.contains(&secret[..8]));
    sandbox.run("key --key no/such/folder").exits(2).says("cannot make the key file");
}
