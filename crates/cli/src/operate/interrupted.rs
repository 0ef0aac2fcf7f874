//! What an operator should know after interrupting a command, which only ends the wait for it.

use skerry_placement::OperatorCommand;

/// How to watch the rest of the command, and how to finish it or call it off.
pub fn way_on(command: &OperatorCommand) -> String {
    use OperatorCommand as Command;

    let watch = match command {
        Command::Drain(_) | Command::RemoveNode(_) | Command::Recover(_) | Command::ResetClock => {
            "status".to_owned()
        }
        Command::TransferLeader { group, .. }
        | Command::PinLeader { group, .. }
        | Command::MoveReplica { group, .. }
        | Command::Split { group, .. } => format!("group show {group}"),
        Command::CreateNamespace { .. }
        | Command::SetHistory { .. }
        | Command::DropNamespace(_) => "namespace list".to_owned(),
        Command::SetSetting { .. } => "config list".to_owned(),
        Command::Finalize => "upgrade status".to_owned(),
        _ => "balancer status".to_owned(),
    };
    let again = "run the same command again to see it through";
    let next = match command {
        Command::Split { at: None, .. } => {
            "look before you run the command again, which would split once more".to_owned()
        }
        Command::Drain(node) | Command::RemoveNode(node) => {
            format!("{again}, or `skerry node undrain {node}` to call it off")
        }
        _ => again.to_owned(),
    };
    format!("The cluster goes on with what it has begun. Watch it with `skerry {watch}`; {next}.")
}
