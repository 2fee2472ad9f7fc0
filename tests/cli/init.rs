//! Tests of `padsm init`, through which an installed binary gives access to the files of `flowgraphs/`.

use std::fs;

use crate::sandbox::Sandbox;

#[test]
fn every_shipped_file_is_listed_and_written_as_it_is() {
    let sandbox = Sandbox::new();
    let (list, refusal) = (sandbox.run("init --list").exits(0).text(), sandbox.run("init attic").exits(2));
    assert!(sandbox.names().is_empty());
    for entry in fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/flowgraphs")).unwrap() {
        let path = entry.unwrap().path();
        let [name, file] = [path.file_stem(), path.file_name()].map(|name| name.unwrap().to_str().unwrap());
        assert!(list.contains(name) && refusal.stderr.contains(name), "{name}");
        sandbox.run(&format!("init {name}")).exits(0);
        assert_eq!(sandbox.read(file), fs::read(&path).unwrap());
        assert_eq!(sandbox.run(&format!("init {file} --output -")).exits(0).stdout, sandbox.read(file));
    }
    let listed = sandbox.run("init --list --json").exits(0).json();
    assert_eq!(listed["flowgraphs"].as_array().unwrap().len(), sandbox.names().len());
}

#[test]
fn a_file_is_replaced_only_by_force() {
    let sandbox = Sandbox::new();
    sandbox.write("office.toml", "mine");
    sandbox.run("init").exits(2).says("--force");
    sandbox.run("init canyon --output office.toml").exits(2).says("--force");
    assert_eq!(sandbox.read("office.toml"), b"mine");
    assert_eq!(sandbox.run("init --force --json").exits(0).json()["name"], "office");
    assert_eq!(sandbox.read("office.toml"), include_bytes!("../../flowgraphs/office.toml"));
    assert_eq!(sandbox.names(), ["office.toml"]);
}

#[test]
fn a_missing_file_with_a_shipped_name_points_to_init() {
    for command in ["check b210-gpio.toml", "link flowgraphs/b210-gpio.toml", "ber b210-gpio"] {
        Sandbox::new().run(command).exits(2).says("`padsm init b210-gpio`");
    }
}
