//! The flags that set keys. Their names and their help come from the table of keys.

use clap::builder::ArgPredicate;
use clap::{Arg, ArgAction, ArgMatches, Args, Command, FromArgMatches};
use padsm_common::error::Result;
use padsm_phy::modem::MAX_NT;

use crate::settings::{Builder, Entry, Flag, groups, keys};

/// A flag that the user gave. Its value stays text, so that flags and files are parsed and checked by the same code.
#[derive(Clone)]
pub struct GivenFlag {
    pub long: &'static str,
    pub key: &'static str,
    pub text: String,
}

/// The key-setting flags that the user gave, from the flag group `GROUP` (see [`groups`]).
#[derive(Clone)]
pub struct KeyFlags<const GROUP: u8>(pub Vec<GivenFlag>);

impl<const GROUP: u8> KeyFlags<GROUP> {
    fn table() -> impl Iterator<Item = (&'static Entry, Flag)> {
        keys::all().filter_map(|key| Some((key, key.flag.filter(|flag| flag.groups & GROUP != 0)?)))
    }

    /// The value of a flag, by its long name.
    pub fn get(&self, long: &str) -> Option<&str> {
        self.0.iter().find(|flag| flag.long == long).map(|flag| &*flag.text)
    }

    /// Sets the flowgraph key of each given flag in `builder`.
    pub fn add_to(&self, builder: &mut Builder) -> Result<()> {
        for flag in &self.0 {
            flag.add_to(builder)?;
            let origin = || format!("--{}", flag.long);
            match flag.long {
                // A rule on the command line also overrides a flowgraph's list of taps.
                "select" => builder.add("selection.taps", "auto", origin())?,
                "taps" if self.get("nt").is_none() => {
                    let count = builder.get(keys::SELECTION_TAPS)?.map(|taps| taps.len());
                    if let Some(count) = count.filter(|&count| count <= MAX_NT) {
                        builder.add("modem.nt", &count.to_string(), origin())?;
                    }
                }
                _ => {}
            }
        }
        Ok(())
    }
}

impl GivenFlag {
    pub fn add_to(&self, builder: &mut Builder) -> Result<()> {
        builder.add(self.key, &self.text, format!("--{}", self.long))
    }
}

impl<const GROUP: u8> Args for KeyFlags<GROUP> {
    fn augment_args(command: Command) -> Command {
        // `ber` and `theory` default to the paper's values and not the keys' own defaults, so their help must
        // show the paper's.
        let paper =
            (GROUP & (groups::MODEL | groups::BER) != 0).then(crate::paper::builder).and_then(Result::ok);
        command.args(Self::table().map(|(key, flag)| {
            let arg = Arg::new(flag.long).long(flag.long).help(key.summary());
            if flag.value_name.is_empty() {
                return arg.action(ArgAction::SetTrue);
            }
            let is_short = !key.syntax.choices().is_empty() || flag.value_name == "N";
            let values =
                Some(key.syntax.describe()).filter(|_| is_short && !key.summary().contains("such as"));
            let values = values.map(|values| format!(": {values}")).unwrap_or_default();
            let default =
                paper.as_ref().map(|paper| format!(" [default: {}]", paper.text(key))).unwrap_or_default();
            arg.help(format!("{}{values}{default}", key.summary()))
                .value_name(flag.value_name)
                .allow_hyphen_values(["DB", "DBM", "LIST"].contains(&flag.value_name))
                .requires_ifs(
                    (GROUP & (groups::RADIO | groups::WIRING) != 0)
                        .then_some((ArgPredicate::IsPresent, "device")),
                )
        }))
    }

    fn augment_args_for_update(command: Command) -> Command {
        Self::augment_args(command)
    }
}

impl<const GROUP: u8> FromArgMatches for KeyFlags<GROUP> {
    fn from_arg_matches(matches: &ArgMatches) -> std::result::Result<Self, clap::Error> {
        let given = Self::table().filter_map(|(key, flag)| {
            let text = match flag.value_name {
                "" => matches.get_flag(flag.long).then(|| "true".into()),
                _ => matches.get_one::<String>(flag.long).cloned(),
            };
            Some(GivenFlag { long: flag.long, key: key.name, text: text? })
        });
        Ok(Self(given.collect()))
    }

    fn update_from_arg_matches(&mut self, matches: &ArgMatches) -> std::result::Result<(), clap::Error> {
        Self::from_arg_matches(matches).map(|flags| *self = flags)
    }
}

/// The key that a flag sets, by the flag's long name.
pub fn key_of(arg: &Arg) -> Option<&'static Entry> {
    keys::all().find(|key| key.flag.is_some_and(|flag| arg.get_long() == Some(flag.long)))
}
