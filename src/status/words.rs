//! The states and causes of a report. Those that are counted are listed in the order of their words.

use crate::support::words;

words! {
    /// Whether any client can get a service.
    ServiceState {
        Denied = "denied",
        Served = "served",
        Suppressed = "suppressed",
        Unchecked = "unchecked",
        Unshared = "unshared",
    }
}

words! {
    /// What has become of a service on a link that asks for it.
    OfferState {
        Offered = "offered",
        Renamed = "renamed",
        Withheld = "withheld",
    }
}

words! {
    /// Whether a remote's zone is being followed.
    RemoteState {
        Idle = "idle",
        Connecting = "connecting",
        Up = "up",
        Down = "down",
    }
}

words! {
    /// Why a service has left its link.
    DepartureCause {
        Goodbye = "goodbye",
        Silent = "silent",
        Expired = "expired",
        Disputed = "disputed",
        Evicted = "evicted",
        LinkDown = "link_down",
    }
}

words! {
    /// What something was refused, cut or lost for.
    DropReason {
        BrowsesCut = "browses_cut",
        ConnectionsRefused = "connections_refused",
        Evicted = "evicted",
        KernelDropped = "kernel_dropped",
        LlqsDropped = "llqs_dropped",
        LlqsRefused = "llqs_refused",
        LogLines = "log_lines",
        Malformed = "malformed",
        OneShotsDropped = "one_shots_dropped",
        Overruled = "overruled",
        QueriesRefused = "queries_refused",
        QuestionsRefused = "questions_refused",
        RateLimited = "rate_limited",
        SecondHand = "second_hand",
        SessionsAborted = "sessions_aborted",
        ShareQuestionsRefused = "share_questions_refused",
        ShareServicesRefused = "share_services_refused",
        SlowReaders = "slow_readers",
        Strays = "strays",
        SubscriptionsRefused = "subscriptions_refused",
        Unsent = "unsent",
        WrongPort = "wrong_port",
    }
}

impl RemoteState {
    pub const ALL: [Self; 4] = [Self::Idle, Self::Connecting, Self::Up, Self::Down];
}
