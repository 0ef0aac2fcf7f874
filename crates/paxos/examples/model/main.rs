//! An exhaustive search of what three real replicas can do, within small bounds.
//! `docs/model-checking.md` states them.
//!
//! Run it with `cargo run --release -p skerry-paxos --example model`, and name models to run only
//! those.

mod bounds;
mod host;
mod properties;
mod shared;
mod world;

use std::process::ExitCode;
use std::sync::Mutex;
use std::thread;

use stateright::{Checker, Expectation, HasDiscoveries, Model};

use crate::bounds::Bounds;
use crate::world::World;

/// Searches until an invariant is broken or no state is left, and gives the number of states.
fn check(bounds: Bounds) -> Result<usize, String> {
    let checker = World::new(bounds).checker();
    let checker = checker.finish_when(HasDiscoveries::AnyFailures);
    let checker = checker.spawn_dfs().join();

    let mut discoveries = checker.discoveries();
    let mut unreached = Vec::new();
    for property in checker.model().properties() {
        match (property.expectation, discoveries.remove(property.name)) {
            (Expectation::Always, Some(path)) => {
                return Err(format!("not true that {}, after {path}", property.name));
            }
            (Expectation::Sometimes, None) => unreached.push(property.name),
            _ => {}
        }
    }
    match unreached.is_empty() {
        true => Ok(checker.unique_state_count()),
        false => Err(format!("never reached: {}", unreached.join("; "))),
    }
}

fn main() -> ExitCode {
    let mut models = bounds::all();
    let known: Vec<&str> = models.iter().map(|model| model.name).collect();
    let names: Vec<String> = std::env::args().skip(1).collect();
    if let Some(name) = names.iter().find(|name| !known.contains(&name.as_str())) {
        eprintln!("there is no model {name:?}; name one of {known:?}");
        return ExitCode::from(2);
    }
    models.retain(|model| names.is_empty() || names.iter().any(|name| name == model.name));

    let waiting = Mutex::new(models.into_iter());
    let next = || waiting.lock().expect("taking a model cannot panic").next();
    let work = || {
        let mut passed = true;
        while let Some(model) = next() {
            let (name, result) = (model.name, check(model));
            match &result {
                Ok(states) => println!("{name}: {states} states"),
                Err(failure) => eprintln!("{name}: {failure}"),
            }
            passed &= result.is_ok();
        }
        passed
    };

    let passed = thread::scope(|scope| {
        let other = scope.spawn(work);
        work() & other.join().unwrap_or(false)
    });
    ExitCode::from(u8::from(!passed))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::bounds::{Bug, one_slot};

    #[test]
    fn one_slot_is_safe_under_two_leaders_and_a_restart() {
        check(one_slot()).unwrap_or_else(|failure| panic!("{failure}"));
    }

    #[test]
    fn each_planted_bug_gives_a_slot_two_values() {
        use Bug::{AnswersBeforeSync, ForgetsPromise, IgnoresAcceptedValues};
        for bug in [AnswersBeforeSync, ForgetsPromise, IgnoresAcceptedValues] {
            let world = World::new(Bounds {
                bug: Some(bug),
                ..one_slot()
            });
            let goal = HasDiscoveries::AnyOf([properties::AGREEMENT].into());
            let checker = world.checker().finish_when(goal).spawn_dfs().join();
            assert!(
                checker.discovery(properties::AGREEMENT).is_some(),
                "{bug:?}"
            );
        }
    }
}
