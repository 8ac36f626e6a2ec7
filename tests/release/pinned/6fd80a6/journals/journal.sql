SET statement_timeout = 0;
SET lock_timeout = 0;
SET idle_in_transaction_session_timeout = 0;
SET client_encoding = 'UTF8';
SET standard_conforming_strings = on;
SELECT pg_catalog.set_config('search_path', '', false);
SET check_function_bodies = false;
SET xmloption = content;
SET client_min_messages = warning;
SET row_security = off;

SET default_tablespace = '';

SET default_table_access_method = heap;

CREATE TABLE public.fog_announcements (
    region text NOT NULL,
    node text NOT NULL,
    body text NOT NULL
);


CREATE TABLE public.fog_cancellations (
    region text NOT NULL,
    serial bigint NOT NULL,
    transport text NOT NULL,
    gateway text NOT NULL,
    request_id text NOT NULL,
    at double precision NOT NULL
);


CREATE TABLE public.fog_changes (
    region text NOT NULL,
    serial bigint NOT NULL,
    at double precision NOT NULL,
    node text,
    body text NOT NULL
);


CREATE TABLE public.fog_declines (
    region text NOT NULL,
    serial bigint NOT NULL,
    transport text NOT NULL,
    gateway text NOT NULL,
    request_id text NOT NULL,
    deadline_ms double precision NOT NULL,
    max_price double precision,
    valid_until double precision,
    task_digest bigint NOT NULL,
    reason text NOT NULL,
    fallback text,
    at double precision NOT NULL,
    prefer text DEFAULT 'speed'::text NOT NULL
);


CREATE TABLE public.fog_deletions (
    region text NOT NULL,
    serial bigint NOT NULL,
    until double precision NOT NULL
);


CREATE TABLE public.fog_estimates (
    region text NOT NULL,
    body text NOT NULL
);


CREATE TABLE public.fog_journal (
    id text NOT NULL,
    format bigint NOT NULL
);


CREATE TABLE public.fog_leases (
    region text NOT NULL,
    serial bigint NOT NULL,
    transport text NOT NULL,
    gateway text NOT NULL,
    request_id text NOT NULL,
    deadline_ms double precision NOT NULL,
    max_price double precision,
    valid_until double precision,
    task_digest bigint NOT NULL,
    task text,
    lease_id text NOT NULL,
    node text NOT NULL,
    vmi text NOT NULL,
    delay_ms double precision NOT NULL,
    price double precision NOT NULL,
    qoe double precision NOT NULL,
    granted_at double precision NOT NULL,
    first_expires_at double precision,
    began_s double precision NOT NULL,
    due_s double precision,
    ended_at double precision,
    end_reason text,
    end_serial bigint,
    prefer text DEFAULT 'speed'::text NOT NULL,
    address text,
    degraded boolean DEFAULT false NOT NULL,
    currency text,
    account text,
    period_s double precision,
    minimum_s double precision,
    last_expires_at double precision,
    lead_s double precision,
    billed_until double precision
);


CREATE TABLE public.fog_nodes (
    region text NOT NULL,
    node text NOT NULL,
    state text NOT NULL,
    seq bigint NOT NULL,
    grace_due_s double precision,
    cordoned boolean DEFAULT false NOT NULL,
    down_at double precision,
    connection text,
    withdrawn text
);


CREATE TABLE public.fog_outbox (
    region text NOT NULL,
    transport text NOT NULL,
    number bigint NOT NULL,
    letters text NOT NULL
);


CREATE TABLE public.fog_regions (
    region text NOT NULL,
    epoch bigint NOT NULL,
    progress text NOT NULL,
    positions text NOT NULL
);


INSERT INTO public.fog_announcements VALUES ('dock', 'box-2', '{"rtt_ms":0.5,"vmis":{"a":{"processing_ms":3.0,"address":"http://box-2/a"},"b":{"processing_ms":3.5,"address":"http://box-2/b"}},"planned_ms":{"a":3.6750000000000003,"b":4.2}}');
INSERT INTO public.fog_announcements VALUES ('dock', 'box-1', '{"rtt_ms":0.5,"vmis":{"a":{"processing_ms":50.0,"address":"http://box-1/a"},"b":{"processing_ms":1.5,"address":"http://box-1/b"},"c":{"processing_ms":2.0,"address":"http://box-1/c"},"d":{"processing_ms":2.5,"address":"http://box-1/d"}},"planned_ms":{"a":53.025000000000006,"b":2.1,"c":2.625,"d":3.1500000000000004}}');


INSERT INTO public.fog_cancellations VALUES ('plant', 8, 'mqtt', 'robot-7', 'cancelled-early', 1706745920.695491);


INSERT INTO public.fog_changes VALUES ('plant', 1, 1706745307.2432547, NULL, '{"config":{"name":"plant","demand":{"learn":false,"rates_per_s":[0.03333333333333333],"mean_hold_s":120.0,"distribution":null,"keywords":[],"deadlines_ms":[20.0,5.0,1.0],"weights":[1.0,1.0,1.0],"smooth":false},"vmis":[{"node":"edge-1","name":"a","delay_ms":0.3,"rtt_ms":0.1},{"node":"edge-1","name":"b","delay_ms":0.4,"rtt_ms":0.1},{"node":"edge-1","name":"c","delay_ms":0.5,"rtt_ms":0.1},{"node":"edge-2","name":"a","delay_ms":0.6,"rtt_ms":0.3},{"node":"edge-2","name":"b","delay_ms":0.7,"rtt_ms":0.3},{"node":"edge-2","name":"c","delay_ms":0.8,"rtt_ms":0.3},{"node":"edge-2","name":"d","delay_ms":0.9,"rtt_ms":0.3}],"policy":"steady","deadlines":"hard","objective":"revenue","eta":1.0,"price_scale":1.0,"window_s":null,"window_start":null,"lease_ttl_s":3600.0,"max_hold_s":null,"max_leases_per_gateway":null,"node_grace_s":3600.0,"node_transport":null,"node_timeout_s":null,"cloud_fallback":true,"keep_declines_s":86400.0,"keep_leases_s":null,"open_fleet":false,"node_forget_s":86400.0,"other_delay_ms":0.0,"billing":null},"tuning":{"family":"capped","pace":0.0,"lift":1.0,"times_s":[0.0,3600.0],"earned":[0.0,106.88260307624228]},"window_start":1706745307.2432547}');
INSERT INTO public.fog_changes VALUES ('yard', 1, 1706745307.2486808, NULL, '{"config":{"name":"yard","demand":{"learn":false,"rates_per_s":[0.0002777777777777778],"mean_hold_s":null,"distribution":"expon","keywords":[["scale",1.0]],"deadlines_ms":[],"weights":[],"smooth":false},"vmis":[{"node":"gate","name":"a","delay_ms":0.6,"rtt_ms":0.1},{"node":"mast","name":"a","delay_ms":1.5,"rtt_ms":1.0},{"node":"mast","name":"b","delay_ms":2.5,"rtt_ms":1.0}],"policy":"window","deadlines":"soft","objective":"revenue","eta":1.0,"price_scale":1.0,"window_s":43200.0,"window_start":null,"lease_ttl_s":0.2,"max_hold_s":null,"max_leases_per_gateway":null,"node_grace_s":0.0,"node_transport":null,"node_timeout_s":null,"cloud_fallback":false,"keep_declines_s":86400.0,"keep_leases_s":null,"open_fleet":false,"node_forget_s":86400.0,"other_delay_ms":0.0,"billing":null},"tuning":{"family":"soft","times_s":[0.0,3600.0,7200.0,10800.0,14400.0,18000.0,21600.0,25200.0,28800.0,32400.0,35100.0,37125.0,38643.75,39782.8125,40637.109375,41277.83203125,41758.3740234375,42118.780517578125,42389.085388183594,42591.814041137695,43200.0],"earned":[0.0,0.38904407220818876,0.7945728159101343,1.1601444550727669,1.5302883185731775,1.8679639429390602,2.2035434912586536,2.5010209590266714,2.7686954974970805,3.030236282387648,3.244206526240549,3.3707767574036036,3.492979170630009,3.5706356544996063,3.6154305989474578,3.6631818333779615,3.694892749265709,3.7144897058171313,3.7277339249430996,3.740525938706964,3.7678263298203998]},"window_start":1706745307.2486808}');
INSERT INTO public.fog_changes VALUES ('dock', 2, 1706745307.3959153, 'box-1', 'up');
INSERT INTO public.fog_changes VALUES ('dock', 3, 1706745307.4121878, 'box-2', 'up');
INSERT INTO public.fog_changes VALUES ('dock', 1, 1706745307.450905, NULL, '{"config":{"name":"dock","demand":{"learn":true,"rates_per_s":[0.016666666666666666],"mean_hold_s":60.0,"distribution":null,"keywords":[],"deadlines_ms":[60000.0],"weights":[1.0],"smooth":false},"vmis":[{"node":"box-1","name":"a","delay_ms":1.575},{"node":"box-1","name":"b","delay_ms":2.1},{"node":"box-1","name":"c","delay_ms":2.625},{"node":"box-1","name":"d","delay_ms":3.15},{"node":"box-2","name":"a","delay_ms":3.675},{"node":"box-2","name":"b","delay_ms":4.2}],"policy":"steady","deadlines":"hard","objective":"revenue","eta":1.0,"price_scale":62.5,"window_s":null,"window_start":null,"lease_ttl_s":3600.0,"max_hold_s":null,"max_leases_per_gateway":null,"node_grace_s":3600.0,"node_transport":null,"node_timeout_s":null,"cloud_fallback":false,"keep_declines_s":86400.0,"keep_leases_s":null,"open_fleet":true,"node_forget_s":86400.0,"other_delay_ms":0.0,"billing":{"currency":"EUR","per_s":3600.0,"minimum_s":60.0,"accounts":[["acme-*","acme"]]}},"tuning":{"family":"capped","pace":0.0,"lift":1.0,"times_s":[0.0,3600.0],"earned":[0.0,0.0005316159632413819],"quick":true},"window_start":1706745307.2556438}');
INSERT INTO public.fog_changes VALUES ('dock', 19, 1706745308.2878761, NULL, '{"config":{"name":"dock","demand":{"learn":true,"rates_per_s":[10.26],"mean_hold_s":0.05632,"distribution":null,"keywords":[],"deadlines_ms":[20.0,10.0,5.0],"weights":[0.25,0.25,0.5],"smooth":false},"vmis":[{"node":"box-1","name":"a","delay_ms":1.575},{"node":"box-1","name":"b","delay_ms":2.1},{"node":"box-1","name":"c","delay_ms":2.625},{"node":"box-1","name":"d","delay_ms":3.15},{"node":"box-2","name":"a","delay_ms":3.675},{"node":"box-2","name":"b","delay_ms":4.2}],"policy":"steady","deadlines":"hard","objective":"revenue","eta":1.0,"price_scale":62.5,"window_s":null,"window_start":null,"lease_ttl_s":3600.0,"max_hold_s":null,"max_leases_per_gateway":null,"node_grace_s":3600.0,"node_transport":null,"node_timeout_s":null,"cloud_fallback":false,"keep_declines_s":86400.0,"keep_leases_s":null,"open_fleet":true,"node_forget_s":86400.0,"other_delay_ms":0.0,"billing":{"currency":"EUR","per_s":3600.0,"minimum_s":60.0,"accounts":[["acme-*","acme"]]}},"tuning":{"family":"capped","pace":0.0,"lift":1.0,"times_s":[0.0,3600.0],"earned":[0.0,2201.9439073757253],"quick":true},"window_start":1706745307.2556438}');
INSERT INTO public.fog_changes VALUES ('dock', 32, 1706745308.904128, NULL, '{"config":{"name":"dock","demand":{"learn":true,"rates_per_s":[11.38],"mean_hold_s":0.05661,"distribution":null,"keywords":[],"deadlines_ms":[20.0,10.0,5.0],"weights":[0.25,0.25,0.5],"smooth":false},"vmis":[{"node":"box-1","name":"a","delay_ms":1.575},{"node":"box-1","name":"b","delay_ms":2.1},{"node":"box-1","name":"c","delay_ms":2.625},{"node":"box-1","name":"d","delay_ms":3.15},{"node":"box-2","name":"a","delay_ms":3.675},{"node":"box-2","name":"b","delay_ms":4.2}],"policy":"steady","deadlines":"hard","objective":"revenue","eta":1.0,"price_scale":62.5,"window_s":null,"window_start":null,"lease_ttl_s":3600.0,"max_hold_s":null,"max_leases_per_gateway":null,"node_grace_s":3600.0,"node_transport":null,"node_timeout_s":null,"cloud_fallback":false,"keep_declines_s":86400.0,"keep_leases_s":null,"open_fleet":true,"node_forget_s":86400.0,"other_delay_ms":0.0,"billing":{"currency":"EUR","per_s":3600.0,"minimum_s":60.0,"accounts":[["acme-*","acme"]]}},"tuning":{"family":"capped","pace":0.0,"lift":1.0,"times_s":[0.0,3600.0],"earned":[0.0,2426.864901387697],"quick":true},"window_start":1706745307.2556438}');
INSERT INTO public.fog_changes VALUES ('dock', 63, 1706745310.6189337, NULL, '{"config":{"name":"dock","demand":{"learn":true,"rates_per_s":[11.54],"mean_hold_s":0.05796,"distribution":null,"keywords":[],"deadlines_ms":[20.0,10.0,5.0],"weights":[0.25,0.25,0.5],"smooth":false},"vmis":[{"node":"box-1","name":"a","delay_ms":1.575},{"node":"box-1","name":"b","delay_ms":2.1},{"node":"box-1","name":"c","delay_ms":2.625},{"node":"box-1","name":"d","delay_ms":3.15},{"node":"box-2","name":"a","delay_ms":3.675},{"node":"box-2","name":"b","delay_ms":4.2}],"policy":"steady","deadlines":"hard","objective":"revenue","eta":1.0,"price_scale":62.5,"window_s":null,"window_start":null,"lease_ttl_s":3600.0,"max_hold_s":null,"max_leases_per_gateway":null,"node_grace_s":3600.0,"node_transport":null,"node_timeout_s":null,"cloud_fallback":false,"keep_declines_s":86400.0,"keep_leases_s":null,"open_fleet":true,"node_forget_s":86400.0,"other_delay_ms":0.0,"billing":{"currency":"EUR","per_s":3600.0,"minimum_s":60.0,"accounts":[["acme-*","acme"]]}},"tuning":{"family":"capped","pace":0.0,"lift":1.0,"times_s":[0.0,3600.0],"earned":[0.0,2455.2846602645673],"quick":true},"window_start":1706745307.2556438}');
INSERT INTO public.fog_changes VALUES ('yard', 4, 1706745918.4534936, NULL, '{"config":{"name":"yard","demand":{"learn":false,"rates_per_s":[0.0002777777777777778],"mean_hold_s":null,"distribution":"expon","keywords":[["scale",1.0]],"deadlines_ms":[],"weights":[],"smooth":false},"vmis":[{"node":"gate","name":"a","delay_ms":0.6,"rtt_ms":0.1},{"node":"mast","name":"a","delay_ms":1.5,"rtt_ms":1.0},{"node":"mast","name":"b","delay_ms":2.5,"rtt_ms":1.0}],"policy":"window","deadlines":"soft","objective":"revenue","eta":1.0,"price_scale":1.0,"window_s":43200.0,"window_start":null,"lease_ttl_s":null,"max_hold_s":null,"max_leases_per_gateway":null,"node_grace_s":0.0,"node_transport":null,"node_timeout_s":null,"cloud_fallback":false,"keep_declines_s":86400.0,"keep_leases_s":null,"open_fleet":false,"node_forget_s":86400.0,"other_delay_ms":0.0,"billing":null},"tuning":{"family":"soft","times_s":[0.0,3600.0,7200.0,10800.0,14400.0,18000.0,21600.0,25200.0,28800.0,32400.0,35100.0,37125.0,38643.75,39782.8125,40637.109375,41277.83203125,41758.3740234375,42118.780517578125,42389.085388183594,42591.814041137695,43200.0],"earned":[0.0,0.38904407220818876,0.7945728159101343,1.1601444550727669,1.5302883185731775,1.8679639429390602,2.2035434912586536,2.5010209590266714,2.7686954974970805,3.030236282387648,3.244206526240549,3.3707767574036036,3.492979170630009,3.5706356544996063,3.6154305989474578,3.6631818333779615,3.694892749265709,3.7144897058171313,3.7277339249430996,3.740525938706964,3.7678263298203998]},"window_start":1706745307.2486808}');
INSERT INTO public.fog_changes VALUES ('dock', 105, 1706745918.703466, NULL, '{"config":{"name":"dock","demand":{"learn":true,"rates_per_s":[11.54],"mean_hold_s":0.05796,"distribution":null,"keywords":[],"deadlines_ms":[20.0,10.0,5.0],"weights":[0.25,0.25,0.5],"smooth":false},"vmis":[{"node":"box-1","name":"b","delay_ms":2.1},{"node":"box-1","name":"c","delay_ms":2.625},{"node":"box-1","name":"d","delay_ms":3.15},{"node":"box-2","name":"a","delay_ms":3.675},{"node":"box-2","name":"b","delay_ms":4.2},{"node":"box-1","name":"a","delay_ms":53.025}],"policy":"steady","deadlines":"hard","objective":"revenue","eta":1.0,"price_scale":62.5,"window_s":null,"window_start":null,"lease_ttl_s":3600.0,"max_hold_s":null,"max_leases_per_gateway":null,"node_grace_s":3600.0,"node_transport":null,"node_timeout_s":null,"cloud_fallback":false,"keep_declines_s":86400.0,"keep_leases_s":null,"open_fleet":true,"node_forget_s":86400.0,"other_delay_ms":0.0,"billing":{"currency":"EUR","per_s":3600.0,"minimum_s":60.0,"accounts":[["acme-*","acme"]]}},"tuning":{"family":"capped","pace":0.09,"lift":0.7,"times_s":[0.0,3600.0],"earned":[0.0,1868.049927364895],"quick":true},"window_start":1706745307.2556438}');
INSERT INTO public.fog_changes VALUES ('dock', 104, 1706745918.703466, 'box-1', 'up');
INSERT INTO public.fog_changes VALUES ('dock', 106, 1706745918.7107296, 'box-2', 'cordoned');
INSERT INTO public.fog_changes VALUES ('yard', 6, 1706745918.8156652, 'gate', 'down');
INSERT INTO public.fog_changes VALUES ('plant', 14, 1706745921.1357505, 'edge-1', 'down');


INSERT INTO public.fog_declines VALUES ('dock', 21, 'mqtt', 'crane', 'lesson-8', 20, NULL, NULL, 0, 'below_threshold', NULL, 1706745308.3810136, 'speed');
INSERT INTO public.fog_declines VALUES ('dock', 22, 'mqtt', 'acme-1', 'lesson-9', 10, NULL, NULL, 0, 'below_threshold', NULL, 1706745308.4302032, 'speed');
INSERT INTO public.fog_declines VALUES ('dock', 27, 'mqtt', 'acme-1', 'lesson-12', 20, NULL, NULL, 0, 'below_threshold', NULL, 1706745308.695525, 'speed');
INSERT INTO public.fog_declines VALUES ('dock', 28, 'mqtt', 'acme-2', 'lesson-13', 10, NULL, NULL, 0, 'below_threshold', NULL, 1706745308.7435753, 'speed');
INSERT INTO public.fog_declines VALUES ('dock', 34, 'mqtt', 'acme-2', 'lesson-16', 20, NULL, NULL, 0, 'below_threshold', NULL, 1706745309.0035665, 'speed');
INSERT INTO public.fog_declines VALUES ('dock', 35, 'mqtt', 'crane', 'lesson-17', 10, NULL, NULL, 0, 'below_threshold', NULL, 1706745309.0635242, 'speed');
INSERT INTO public.fog_declines VALUES ('dock', 40, 'mqtt', 'crane', 'lesson-20', 20, NULL, NULL, 0, 'below_threshold', NULL, 1706745309.323518, 'speed');
INSERT INTO public.fog_declines VALUES ('dock', 41, 'mqtt', 'acme-1', 'lesson-21', 10, NULL, NULL, 0, 'below_threshold', NULL, 1706745309.3759089, 'speed');
INSERT INTO public.fog_declines VALUES ('dock', 46, 'mqtt', 'acme-1', 'lesson-24', 20, NULL, NULL, 0, 'below_threshold', NULL, 1706745309.6516018, 'speed');
INSERT INTO public.fog_declines VALUES ('dock', 47, 'mqtt', 'acme-2', 'lesson-25', 10, NULL, NULL, 0, 'below_threshold', NULL, 1706745309.7002916, 'speed');
INSERT INTO public.fog_declines VALUES ('dock', 52, 'mqtt', 'acme-2', 'lesson-28', 20, NULL, NULL, 0, 'below_threshold', NULL, 1706745309.9678478, 'speed');
INSERT INTO public.fog_declines VALUES ('dock', 53, 'mqtt', 'crane', 'lesson-29', 10, NULL, NULL, 0, 'below_threshold', NULL, 1706745310.0607095, 'speed');
INSERT INTO public.fog_declines VALUES ('dock', 58, 'mqtt', 'crane', 'lesson-32', 20, NULL, NULL, 0, 'below_threshold', NULL, 1706745310.3763282, 'speed');
INSERT INTO public.fog_declines VALUES ('dock', 59, 'mqtt', 'acme-1', 'lesson-33', 10, NULL, NULL, 0, 'below_threshold', NULL, 1706745310.4317238, 'speed');
INSERT INTO public.fog_declines VALUES ('dock', 65, 'mqtt', 'acme-1', 'lesson-36', 20, NULL, NULL, 0, 'below_threshold', NULL, 1706745310.7162251, 'speed');
INSERT INTO public.fog_declines VALUES ('dock', 66, 'mqtt', 'acme-2', 'lesson-37', 10, NULL, NULL, 0, 'below_threshold', NULL, 1706745310.7675886, 'speed');
INSERT INTO public.fog_declines VALUES ('dock', 71, 'mqtt', 'acme-2', 'lesson-40', 20, NULL, NULL, 0, 'below_threshold', NULL, 1706745311.0356464, 'speed');
INSERT INTO public.fog_declines VALUES ('dock', 72, 'mqtt', 'crane', 'lesson-41', 10, NULL, NULL, 0, 'below_threshold', NULL, 1706745311.0836496, 'speed');
INSERT INTO public.fog_declines VALUES ('dock', 77, 'mqtt', 'crane', 'lesson-44', 20, NULL, NULL, 0, 'below_threshold', NULL, 1706745311.3675008, 'speed');
INSERT INTO public.fog_declines VALUES ('dock', 78, 'mqtt', 'acme-1', 'lesson-45', 10, NULL, NULL, 0, 'below_threshold', NULL, 1706745311.415477, 'speed');
INSERT INTO public.fog_declines VALUES ('dock', 83, 'mqtt', 'acme-1', 'lesson-48', 20, NULL, NULL, 0, 'below_threshold', NULL, 1706745311.6795065, 'speed');
INSERT INTO public.fog_declines VALUES ('dock', 84, 'mqtt', 'acme-2', 'lesson-49', 10, NULL, NULL, 0, 'below_threshold', NULL, 1706745311.7316883, 'speed');
INSERT INTO public.fog_declines VALUES ('dock', 89, 'mqtt', 'acme-2', 'lesson-52', 20, NULL, NULL, 0, 'below_threshold', NULL, 1706745312.0074677, 'speed');
INSERT INTO public.fog_declines VALUES ('dock', 90, 'mqtt', 'crane', 'lesson-53', 10, NULL, NULL, 0, 'below_threshold', NULL, 1706745312.0594528, 'speed');
INSERT INTO public.fog_declines VALUES ('dock', 95, 'mqtt', 'crane', 'lesson-56', 20, NULL, NULL, 0, 'below_threshold', NULL, 1706745312.3358767, 'speed');
INSERT INTO public.fog_declines VALUES ('dock', 96, 'mqtt', 'acme-1', 'lesson-57', 10, NULL, NULL, 0, 'below_threshold', NULL, 1706745312.3834856, 'speed');
INSERT INTO public.fog_declines VALUES ('yard', 9, 'mqtt', 'crane', 'idle', 1000, NULL, NULL, 0, 'below_threshold', NULL, 1706745920.3317883, 'speed');
INSERT INTO public.fog_declines VALUES ('plant', 11, 'mqtt', 'robot-7', 'too-fast', 0.01, NULL, NULL, 0, 'deadline_infeasible', 'cloud', 1706745920.9756851, 'speed');
INSERT INTO public.fog_declines VALUES ('plant', 12, 'mqtt', 'robot-7', 'too-dear', 1, 1e-09, NULL, 0, 'over_max_price', 'cloud', 1706745921.0276186, 'speed');
INSERT INTO public.fog_declines VALUES ('plant', 13, 'mqtt', 'robot-7', 'too-late', 1, NULL, 1577836800, 0, 'stale', NULL, 1706745921.079989, 'speed');
INSERT INTO public.fog_declines VALUES ('plant', 17, 'mqtt', 'unheard', 'unheard-decline', 0.01, NULL, NULL, -3608226332511527612, 'deadline_infeasible', 'cloud', 1706745922.5240002, 'speed');


INSERT INTO public.fog_estimates VALUES ('plant', '{"requests":0,"duration_s":0.0,"leases_ended":0,"sample_ms":[],"gateways":{"asked":{},"granted":{},"total":0.0,"span_s":0.0,"alone_s":0.0,"busiest":null,"believed":1.0,"surging":null},"rate":{"long":{"requests":0.0,"span_s":0.0},"short":{"requests":0.0,"span_s":0.0}},"hold":{"held_s":0.0,"ended":0.0,"live":0,"live_s":0.0,"ever_held_s":0.0},"gaps":{"count":0,"total_s":0.0,"squares":0.0},"estimate":null,"marks":{"size":0,"points":[]},"changed_at_s":null}');
INSERT INTO public.fog_estimates VALUES ('yard', '{"requests":1,"duration_s":0.0,"leases_ended":0,"sample_ms":[],"gateways":{"asked":{},"granted":{},"total":0.0,"span_s":0.0,"alone_s":0.0,"busiest":null,"believed":1.0,"surging":null},"rate":{"long":{"requests":0.0,"span_s":0.0},"short":{"requests":0.0,"span_s":0.0}},"hold":{"held_s":0.0,"ended":0.0,"live":0,"live_s":0.0,"ever_held_s":0.0},"gaps":{"count":0,"total_s":0.0,"squares":0.0},"estimate":null,"marks":{"size":0,"points":[]},"changed_at_s":null}');
INSERT INTO public.fog_estimates VALUES ('dock', '{"requests":62,"duration_s":4.575904369354248,"leases_ended":30,"sample_ms":[20.0,10.0,5.0,5.0,20.0,10.0,5.0,5.0,20.0,10.0,5.0,5.0,20.0,10.0,5.0,5.0,20.0,10.0,5.0,5.0,20.0,10.0,5.0,5.0,20.0,10.0,5.0,5.0,20.0,10.0,5.0,5.0,20.0,10.0,5.0,5.0,20.0,10.0,5.0,5.0,20.0,10.0,5.0,5.0,20.0,10.0,5.0,5.0,20.0,10.0,5.0,5.0,20.0,10.0],"gateways":{"asked":{"acme-1":16.837730546281072,"acme-2":16.852441603295368,"crane":16.866919156410024},"granted":{"acme-1":9.309254093013644,"acme-2":9.271430006089904,"crane":9.3237316461283},"total":50.55709130598646,"span_s":4.279803269935225,"alone_s":0.0,"busiest":"crane","believed":1.0,"surging":null},"rate":{"long":{"requests":51.28754203577565,"span_s":4.339205169467961},"short":{"requests":39.64057626804926,"span_s":3.32567298951777}},"hold":{"held_s":1.696051034054675,"ended":29.652244866433715,"live":0,"live_s":0.0,"ever_held_s":1.7160770893096924},"gaps":{"count":54,"total_s":4.575904369354248,"squares":0.4426300774622405},"estimate":{"learn":true,"rates_per_s":[11.54],"mean_hold_s":0.05796,"distribution":null,"keywords":[],"deadlines_ms":[20.0,10.0,5.0],"weights":[0.25,0.25,0.5],"smooth":false},"marks":{"size":36,"points":[[5.0,0.2023756855670968,1.5707963267948968],[10.0,1.5707963267948968,2.0826519820387768],[20.0,2.0826519820387768,2.939216968022696]]},"changed_at_s":1706745310.6038022}');


INSERT INTO public.fog_journal VALUES ('f38b0a17c5d79836', 2);


INSERT INTO public.fog_leases VALUES ('dock', 4, 'mqtt', 'acme-1', 'lesson-0', 20, NULL, NULL, 0, NULL, '8e7e8518ecd18eb0b49f6cfb8e437cff', 'box-1', 'a', 1.575, 0.0006613756613756613, 0.031746031746031744, 1706745307.4835484, 1706748907.4835484, 1706745307.3432689, 1706748907.3432689, 1706745307.5314302, 'released', 5, 'speed', 'http://box-1/a', false, 'EUR', 'acme', 3600, 60, 1706748907.4835484, 0, 1706745307.5314302);
INSERT INTO public.fog_leases VALUES ('dock', 6, 'mqtt', 'acme-2', 'lesson-1', 10, NULL, NULL, 0, NULL, '6f9e111321e4b09b2ec12c3df422971d', 'box-1', 'a', 1.575, 0.0006613756613756613, 0.06349206349206349, 1706745307.583736, 1706748907.583736, 1706745307.4434564, 1706748907.4434564, 1706745307.6474292, 'released', 7, 'speed', 'http://box-1/a', false, 'EUR', 'acme', 3600, 60, 1706748907.583736, 0, 1706745307.6474292);
INSERT INTO public.fog_leases VALUES ('dock', 8, 'mqtt', 'crane', 'lesson-2', 5, NULL, NULL, 0, NULL, 'aeff881d854e69df0a0d53a57d5610b4', 'box-1', 'a', 1.575, 0.0006613756613756613, 0.12698412698412698, 1706745307.704949, 1706748907.704949, 1706745307.5646694, 1706748907.5646694, 1706745307.7594306, 'released', 9, 'speed', 'http://box-1/a', false, 'EUR', NULL, 3600, 60, 1706748907.704949, 0, 1706745307.7594306);
INSERT INTO public.fog_leases VALUES ('dock', 10, 'mqtt', 'acme-1', 'lesson-3', 5, NULL, NULL, 0, NULL, '98bc548cadcfa267ac850e93c770dfb9', 'box-1', 'a', 1.575, 0.0006613756613756613, 0.12698412698412698, 1706745307.815513, 1706748907.815513, 1706745307.6752334, 1706748907.6752334, 1706745307.887532, 'released', 11, 'speed', 'http://box-1/a', false, 'EUR', 'acme', 3600, 60, 1706748907.815513, 0, 1706745307.887532);
INSERT INTO public.fog_leases VALUES ('dock', 12, 'mqtt', 'acme-2', 'lesson-4', 20, NULL, NULL, 0, NULL, 'bb2799cb3dc7acfc494994b8ab847960', 'box-1', 'a', 1.575, 0.0006613756613756613, 0.031746031746031744, 1706745307.9594293, 1706748907.9594293, 1706745307.8191497, 1706748907.8191497, 1706745308.0195265, 'released', 13, 'speed', 'http://box-1/a', false, 'EUR', 'acme', 3600, 60, 1706748907.9594293, 0, 1706745308.0195265);
INSERT INTO public.fog_leases VALUES ('dock', 14, 'mqtt', 'crane', 'lesson-5', 10, NULL, NULL, 0, NULL, '4c5844c067ea8464ca63014b7cca6087', 'box-1', 'a', 1.575, 0.0006613756613756613, 0.06349206349206349, 1706745308.0675268, 1706748908.0675268, 1706745307.9272473, 1706748907.9272473, 1706745308.1156414, 'released', 15, 'speed', 'http://box-1/a', false, 'EUR', NULL, 3600, 60, 1706748908.0675268, 0, 1706745308.1156414);
INSERT INTO public.fog_leases VALUES ('dock', 16, 'mqtt', 'acme-1', 'lesson-6', 5, NULL, NULL, 0, NULL, '907bfddda5056d86f567579a8f682cf0', 'box-1', 'a', 1.575, 0.0006613756613756613, 0.12698412698412698, 1706745308.163496, 1706748908.163496, 1706745308.0232165, 1706748908.0232165, 1706745308.2114697, 'released', 17, 'speed', 'http://box-1/a', false, 'EUR', 'acme', 3600, 60, 1706748908.163496, 0, 1706745308.2114697);
INSERT INTO public.fog_leases VALUES ('dock', 18, 'mqtt', 'acme-2', 'lesson-7', 5, NULL, NULL, 0, NULL, 'c35247816401a3dcf230069af6be7596', 'box-1', 'a', 1.575, 0.0006613756613756613, 0.12698412698412698, 1706745308.2636075, 1706748908.2636075, 1706745308.123328, 1706748908.123328, 1706745308.3315234, 'released', 20, 'speed', 'http://box-1/a', false, 'EUR', 'acme', 3600, 60, 1706748908.2636075, 0, 1706745308.3315234);
INSERT INTO public.fog_leases VALUES ('dock', 23, 'mqtt', 'acme-2', 'lesson-10', 5, NULL, NULL, 0, NULL, '299ed9c7c28ded61247a6f9c0ddece85', 'box-1', 'a', 1.575, 7.936507936507936, 0.12698412698412698, 1706745308.4771476, 1706748908.4771476, 1706745308.336868, 1706748908.336868, 1706745308.541072, 'released', 24, 'speed', 'http://box-1/a', false, 'EUR', 'acme', 3600, 60, 1706748908.4771476, 0, 1706745308.541072);
INSERT INTO public.fog_leases VALUES ('dock', 25, 'mqtt', 'crane', 'lesson-11', 5, NULL, NULL, 0, NULL, '2584ce2698aa99ae5fc5e3404c99a3a6', 'box-1', 'a', 1.575, 7.936507936507936, 0.12698412698412698, 1706745308.5948637, 1706748908.5948637, 1706745308.4545841, 1706748908.4545841, 1706745308.6435232, 'released', 26, 'speed', 'http://box-1/a', false, 'EUR', NULL, 3600, 60, 1706748908.5948637, 0, 1706745308.6435232);
INSERT INTO public.fog_leases VALUES ('dock', 29, 'mqtt', 'crane', 'lesson-14', 5, NULL, NULL, 0, NULL, '0d5da2b2aaad37530d30b2c4e7698857', 'box-1', 'a', 1.575, 7.936507936507936, 0.12698412698412698, 1706745308.7955854, 1706748908.7955854, 1706745308.6553059, 1706748908.6553059, 1706745308.8435445, 'released', 30, 'speed', 'http://box-1/a', false, 'EUR', NULL, 3600, 60, 1706748908.7955854, 0, 1706745308.8435445);
INSERT INTO public.fog_leases VALUES ('dock', 31, 'mqtt', 'acme-1', 'lesson-15', 5, NULL, NULL, 0, NULL, 'f36d735f32dab405188d583a03eb8609', 'box-1', 'a', 1.575, 7.936507936507936, 0.12698412698412698, 1706745308.89155, 1706748908.89155, 1706745308.7512705, 1706748908.7512705, 1706745308.9515889, 'released', 33, 'speed', 'http://box-1/a', false, 'EUR', 'acme', 3600, 60, 1706748908.89155, 0, 1706745308.9515889);
INSERT INTO public.fog_leases VALUES ('dock', 36, 'mqtt', 'acme-1', 'lesson-18', 5, NULL, NULL, 0, NULL, '79b1c6e438ab7cfc395e64983dced493', 'box-1', 'a', 1.575, 7.936507936507936, 0.12698412698412698, 1706745309.1195967, 1706748909.1195967, 1706745308.9793172, 1706748908.9793172, 1706745309.1715553, 'released', 37, 'speed', 'http://box-1/a', false, 'EUR', 'acme', 3600, 60, 1706748909.1195967, 0, 1706745309.1715553);
INSERT INTO public.fog_leases VALUES ('dock', 38, 'mqtt', 'acme-2', 'lesson-19', 5, NULL, NULL, 0, NULL, '0b062e76d6b6ae4f1431c4c2a4fbffac', 'box-1', 'a', 1.575, 7.936507936507936, 0.12698412698412698, 1706745309.21963, 1706748909.21963, 1706745309.0793505, 1706748909.0793505, 1706745309.2725973, 'released', 39, 'speed', 'http://box-1/a', false, 'EUR', 'acme', 3600, 60, 1706748909.21963, 0, 1706745309.2725973);
INSERT INTO public.fog_leases VALUES ('dock', 42, 'mqtt', 'acme-2', 'lesson-22', 5, NULL, NULL, 0, NULL, '31d249845c783b410f4b67613d5ad163', 'box-1', 'a', 1.575, 7.936507936507936, 0.12698412698412698, 1706745309.4236784, 1706748909.4236784, 1706745309.2833989, 1706748909.2833989, 1706745309.5010464, 'released', 43, 'speed', 'http://box-1/a', false, 'EUR', 'acme', 3600, 60, 1706748909.4236784, 0, 1706745309.5010464);
INSERT INTO public.fog_leases VALUES ('dock', 44, 'mqtt', 'crane', 'lesson-23', 5, NULL, NULL, 0, NULL, '0dcb622a3f67880df33f4cddccf4445b', 'box-1', 'a', 1.575, 7.936507936507936, 0.12698412698412698, 1706745309.551589, 1706748909.551589, 1706745309.4113095, 1706748909.4113095, 1706745309.6054049, 'released', 45, 'speed', 'http://box-1/a', false, 'EUR', NULL, 3600, 60, 1706748909.551589, 0, 1706745309.6054049);
INSERT INTO public.fog_leases VALUES ('dock', 48, 'mqtt', 'crane', 'lesson-26', 5, NULL, NULL, 0, NULL, '84a93b9a7bc911252e0893052a8413cf', 'box-1', 'a', 1.575, 7.936507936507936, 0.12698412698412698, 1706745309.75163, 1706748909.75163, 1706745309.6113505, 1706748909.6113505, 1706745309.8038309, 'released', 49, 'speed', 'http://box-1/a', false, 'EUR', NULL, 3600, 60, 1706748909.75163, 0, 1706745309.8038309);
INSERT INTO public.fog_leases VALUES ('dock', 50, 'mqtt', 'acme-1', 'lesson-27', 5, NULL, NULL, 0, NULL, '768e5897b675c6d107f5c45666be0445', 'box-1', 'a', 1.575, 7.936507936507936, 0.12698412698412698, 1706745309.852874, 1706748909.852874, 1706745309.7125945, 1706748909.7125945, 1706745309.9037373, 'released', 51, 'speed', 'http://box-1/a', false, 'EUR', 'acme', 3600, 60, 1706748909.852874, 0, 1706745309.9037373);
INSERT INTO public.fog_leases VALUES ('dock', 54, 'mqtt', 'acme-1', 'lesson-30', 5, NULL, NULL, 0, NULL, '049e256f61f3bead83f11e2c54031f5e', 'box-1', 'a', 1.575, 7.936507936507936, 0.12698412698412698, 1706745310.1247523, 1706748910.1247523, 1706745309.9844728, 1706748909.9844728, 1706745310.1875641, 'released', 55, 'speed', 'http://box-1/a', false, 'EUR', 'acme', 3600, 60, 1706748910.1247523, 0, 1706745310.1875641);
INSERT INTO public.fog_leases VALUES ('dock', 56, 'mqtt', 'acme-2', 'lesson-31', 5, NULL, NULL, 0, NULL, '8acd094b53913636f019be153b7005af', 'box-1', 'a', 1.575, 7.936507936507936, 0.12698412698412698, 1706745310.239528, 1706748910.239528, 1706745310.0992484, 1706748910.0992484, 1706745310.3118904, 'released', 57, 'speed', 'http://box-1/a', false, 'EUR', 'acme', 3600, 60, 1706748910.239528, 0, 1706745310.3118904);
INSERT INTO public.fog_leases VALUES ('dock', 60, 'mqtt', 'acme-2', 'lesson-34', 5, NULL, NULL, 0, NULL, 'c7201366f678f48d751b8a1220812b7c', 'box-1', 'a', 1.575, 7.936507936507936, 0.12698412698412698, 1706745310.4876094, 1706748910.4876094, 1706745310.3473299, 1706748910.3473299, 1706745310.5475707, 'released', 61, 'speed', 'http://box-1/a', false, 'EUR', 'acme', 3600, 60, 1706748910.4876094, 0, 1706745310.5475707);
INSERT INTO public.fog_leases VALUES ('dock', 62, 'mqtt', 'crane', 'lesson-35', 5, NULL, NULL, 0, NULL, 'd813ddcc1c031374a050f10c5c6f22a6', 'box-1', 'a', 1.575, 7.936507936507936, 0.12698412698412698, 1706745310.6038022, 1706748910.6038022, 1706745310.4635227, 1706748910.4635227, 1706745310.6642275, 'released', 64, 'speed', 'http://box-1/a', false, 'EUR', NULL, 3600, 60, 1706748910.6038022, 0, 1706745310.6642275);
INSERT INTO public.fog_leases VALUES ('dock', 67, 'mqtt', 'crane', 'lesson-38', 5, NULL, NULL, 0, NULL, '0e4fe8394cca48547460b45bfda015fb', 'box-1', 'a', 1.575, 7.936507936507936, 0.12698412698412698, 1706745310.8275893, 1706748910.8275893, 1706745310.6873097, 1706748910.6873097, 1706745310.8851845, 'released', 68, 'speed', 'http://box-1/a', false, 'EUR', NULL, 3600, 60, 1706748910.8275893, 0, 1706745310.8851845);
INSERT INTO public.fog_leases VALUES ('dock', 69, 'mqtt', 'acme-1', 'lesson-39', 5, NULL, NULL, 0, NULL, '5c396e4c5081048848794aa028b43bac', 'box-1', 'a', 1.575, 7.936507936507936, 0.12698412698412698, 1706745310.9358592, 1706748910.9358592, 1706745310.7955797, 1706748910.7955797, 1706745310.988018, 'released', 70, 'speed', 'http://box-1/a', false, 'EUR', 'acme', 3600, 60, 1706748910.9358592, 0, 1706745310.988018);
INSERT INTO public.fog_leases VALUES ('dock', 73, 'mqtt', 'acme-1', 'lesson-42', 5, NULL, NULL, 0, NULL, '40f253d93831c361e42614238b945a02', 'box-1', 'a', 1.575, 7.936507936507936, 0.12698412698412698, 1706745311.1358156, 1706748911.1358156, 1706745310.995536, 1706748910.995536, 1706745311.191539, 'released', 74, 'speed', 'http://box-1/a', false, 'EUR', 'acme', 3600, 60, 1706748911.1358156, 0, 1706745311.191539);
INSERT INTO public.fog_leases VALUES ('dock', 75, 'mqtt', 'acme-2', 'lesson-43', 5, NULL, NULL, 0, NULL, '0b174ce51d69e26cbefd63bf8faffc63', 'box-1', 'a', 1.575, 7.936507936507936, 0.12698412698412698, 1706745311.2475748, 1706748911.2475748, 1706745311.1072953, 1706748911.1072953, 1706745311.3073857, 'released', 76, 'speed', 'http://box-1/a', false, 'EUR', 'acme', 3600, 60, 1706748911.2475748, 0, 1706745311.3073857);
INSERT INTO public.fog_leases VALUES ('dock', 79, 'mqtt', 'acme-2', 'lesson-46', 5, NULL, NULL, 0, NULL, 'ee3dce1614ace42de8ac51805e1c2532', 'box-1', 'a', 1.575, 7.936507936507936, 0.12698412698412698, 1706745311.4635112, 1706748911.4635112, 1706745311.3232317, 1706748911.3232317, 1706745311.5121324, 'released', 80, 'speed', 'http://box-1/a', false, 'EUR', 'acme', 3600, 60, 1706748911.4635112, 0, 1706745311.5121324);
INSERT INTO public.fog_leases VALUES ('dock', 81, 'mqtt', 'crane', 'lesson-47', 5, NULL, NULL, 0, NULL, 'b0edc5ed3be463235bbec569e8bd5e35', 'box-1', 'a', 1.575, 7.936507936507936, 0.12698412698412698, 1706745311.5675118, 1706748911.5675118, 1706745311.4272323, 1706748911.4272323, 1706745311.6237147, 'released', 82, 'speed', 'http://box-1/a', false, 'EUR', NULL, 3600, 60, 1706748911.5675118, 0, 1706745311.6237147);
INSERT INTO public.fog_leases VALUES ('dock', 85, 'mqtt', 'crane', 'lesson-50', 5, NULL, NULL, 0, NULL, 'bb057c5c4db8bf1d38de9a241cdfbaac', 'box-1', 'a', 1.575, 7.936507936507936, 0.12698412698412698, 1706745311.7874594, 1706748911.7874594, 1706745311.6471798, 1706748911.6471798, 1706745311.8397017, 'released', 86, 'speed', 'http://box-1/a', false, 'EUR', NULL, 3600, 60, 1706748911.7874594, 0, 1706745311.8397017);
INSERT INTO public.fog_leases VALUES ('dock', 87, 'mqtt', 'acme-1', 'lesson-51', 5, NULL, NULL, 0, NULL, 'a0c37819fdf48e59eea56f8ef3705ca0', 'box-1', 'a', 1.575, 7.936507936507936, 0.12698412698412698, 1706745311.8954961, 1706748911.8954961, 1706745311.7552166, 1706748911.7552166, 1706745311.9517248, 'released', 88, 'speed', 'http://box-1/a', false, 'EUR', 'acme', 3600, 60, 1706748911.8954961, 0, 1706745311.9517248);
INSERT INTO public.fog_leases VALUES ('dock', 91, 'mqtt', 'acme-1', 'lesson-54', 5, NULL, NULL, 0, NULL, '86548c5fbd93f923c9d292a89f91e127', 'box-1', 'a', 1.575, 7.936507936507936, 0.12698412698412698, 1706745312.1113732, 1706748912.1113732, 1706745311.9710937, 1706748911.9710937, 1706745312.1675417, 'released', 92, 'speed', 'http://box-1/a', false, 'EUR', 'acme', 3600, 60, 1706748912.1113732, 0, 1706745312.1675417);
INSERT INTO public.fog_leases VALUES ('dock', 93, 'mqtt', 'acme-2', 'lesson-55', 5, NULL, NULL, 0, NULL, 'f09d935ae5148f3f83cd0799da704e47', 'box-1', 'a', 1.575, 7.936507936507936, 0.12698412698412698, 1706745312.2237635, 1706748912.2237635, 1706745312.083484, 1706748912.083484, 1706745312.2796443, 'released', 94, 'speed', 'http://box-1/a', false, 'EUR', 'acme', 3600, 60, 1706748912.2237635, 0, 1706745312.2796443);
INSERT INTO public.fog_leases VALUES ('dock', 97, 'mqtt', 'acme-2', 'lesson-58', 5, NULL, NULL, 0, NULL, '7562a13cdc92d056e449c95fc012c8ab', 'box-1', 'a', 1.575, 7.936507936507936, 0.12698412698412698, 1706745312.439798, 1706748912.439798, 1706745312.2995186, 1706748912.2995186, 1706745312.4955149, 'released', 98, 'speed', 'http://box-1/a', false, 'EUR', 'acme', 3600, 60, 1706748912.439798, 0, 1706745312.4955149);
INSERT INTO public.fog_leases VALUES ('dock', 99, 'mqtt', 'crane', 'lesson-59', 5, NULL, NULL, 0, NULL, '147732fd6621e47f527a622ec7bc1250', 'box-1', 'a', 1.575, 7.936507936507936, 0.12698412698412698, 1706745312.5438848, 1706748912.5438848, 1706745312.4036052, 1706748912.4036052, 1706745312.5995746, 'released', 100, 'speed', 'http://box-1/a', false, 'EUR', NULL, 3600, 60, 1706748912.5438848, 0, 1706745312.5995746);
INSERT INTO public.fog_leases VALUES ('dock', 102, 'mqtt', 'crane', 'cheapest', 5, NULL, NULL, 0, NULL, 'edf0e6fcca2ad2a8153e027901c1c07c', 'box-1', 'b', 2.1, 5.952380952380952, 0.09523809523809523, 1706745312.7275417, 1706748912.7275417, 1706745312.5872622, 1706748912.5872622, NULL, NULL, NULL, 'price', 'http://box-1/b', false, 'EUR', NULL, 3600, 60, 1706748912.7275417, 0, NULL);
INSERT INTO public.fog_leases VALUES ('yard', 2, 'mqtt', 'crane', 'expires', 0.1, NULL, NULL, 0, NULL, 'e94eec33fd34119a5cf1df6fc0a12000', 'gate', 'a', 0.6, 3.896516337337558, 16.666666666666668, 1706745312.7899818, 1706745312.989982, 1706745312.2834628, 1706745312.4834628, 1706745313.0004802, 'expired', 3, 'speed', NULL, false, NULL, NULL, NULL, NULL, NULL, NULL, NULL);
INSERT INTO public.fog_leases VALUES ('dock', 103, 'mqtt', 'acme-2', 'next-month', 5, NULL, NULL, 0, NULL, '3e46800a7d25978d07b07f79dc5524ef', 'box-1', 'c', 2.625, 4.761904761904762, 0.0761904761904762, 1706745918.575603, 1706749518.575603, 1706745312.9128008, 1706748912.9128008, NULL, NULL, NULL, 'speed', 'http://box-1/c', false, 'EUR', 'acme', 3600, 60, 1706749518.575603, 0, NULL);
INSERT INTO public.fog_leases VALUES ('dock', 101, 'mqtt', 'acme-1', 'slows', 5, NULL, NULL, 0, NULL, 'f8df8f27c61264604bf69658eaecdb70', 'box-1', 'a', 1.575, 7.936507936507936, 0.12698412698412698, 1706745312.6649077, 1706748912.6649077, 1706745312.5246282, 1706748912.5246282, NULL, NULL, NULL, 'speed', 'http://box-1/a', true, 'EUR', 'acme', 3600, 60, 1706748912.6649077, 0, NULL);
INSERT INTO public.fog_leases VALUES ('yard', 5, 'mqtt', 'crane', 'loses-node', 0.1, NULL, NULL, 0, NULL, 'f41eb835e6a0d8aa9a1da43ae7828176', 'gate', 'a', 0.6, 3.8779947225218923, 16.666666666666668, 1706745918.7670288, NULL, 1706745312.5464342, NULL, 1706745920.2348952, 'node_down', 7, 'speed', NULL, false, NULL, NULL, NULL, NULL, NULL, NULL, NULL);
INSERT INTO public.fog_leases VALUES ('yard', 8, 'mqtt', 'crane', 'lives', 0.1, NULL, NULL, 0, NULL, '701674a16252b4f4ca078377ab4ad8fc', 'mast', 'a', 1.5, 1.5213925416255227, 6.666666666666666, 1706745920.283568, NULL, 1706745314.0629733, NULL, NULL, NULL, NULL, 'speed', NULL, false, NULL, NULL, NULL, NULL, NULL, NULL, NULL);
INSERT INTO public.fog_leases VALUES ('plant', 2, 'mqtt', 'robot-7', 'released', 1, NULL, NULL, 0, NULL, '528617e72c7771c2bf705aa208a25ae0', 'edge-1', 'a', 0.3, 3.3333333333333335, 3.3333333333333335, 1706745920.3798337, 1706749520.3798337, 1706745314.0464723, 1706748914.0464723, 1706745920.431522, 'released', 3, 'speed', NULL, false, NULL, NULL, NULL, NULL, NULL, NULL, NULL);
INSERT INTO public.fog_leases VALUES ('plant', 4, 'mqtt', 'robot-7', 'evicted', 1, NULL, NULL, 0, NULL, '229de938df7b0f91cae0614138c7b2af', 'edge-1', 'a', 0.3, 3.3333333333333335, 3.3333333333333335, 1706745920.4874816, 1706749520.4874816, 1706745314.1541202, 1706748914.1541202, 1706745920.5395172, 'node_released', 5, 'speed', NULL, false, NULL, NULL, NULL, NULL, NULL, NULL, NULL);
INSERT INTO public.fog_leases VALUES ('plant', 6, 'mqtt', 'robot-7', 'cancelled', 1, NULL, NULL, 0, NULL, '2675ecc06f2b6bd64055f16366a13e4c', 'edge-1', 'a', 0.3, 3.3333333333333335, 3.3333333333333335, 1706745920.5875504, 1706749520.5875504, 1706745314.254189, 1706748914.254189, 1706745920.6436021, 'cancelled', 7, 'speed', NULL, false, NULL, NULL, NULL, NULL, NULL, NULL, NULL);
INSERT INTO public.fog_leases VALUES ('plant', 9, 'mqtt', 'robot-7', 'weld', 1, NULL, NULL, -621258814752823423, '{"seam":[1,"Ø"]}', '9fcebfc01f5e3355638735569de051e6', 'edge-1', 'a', 0.3, 3.3333333333333335, 3.3333333333333335, 1706745920.8118849, 1706749520.8118849, 1706745314.4785235, 1706748914.5341966, NULL, NULL, NULL, 'speed', NULL, false, NULL, NULL, NULL, NULL, NULL, NULL, NULL);
INSERT INTO public.fog_leases VALUES ('plant', 10, 'mqtt', 'caméra 2', '=1+1', 1, 100, NULL, 0, NULL, '05cc26d783e8995b47dbfdfa9cbc6f28', 'edge-1', 'b', 0.4, 2.5, 2.5, 1706745920.9201353, 1706749520.9201353, 1706745314.5867739, 1706748914.5867739, NULL, NULL, NULL, 'speed', NULL, false, NULL, NULL, NULL, NULL, NULL, NULL, NULL);
INSERT INTO public.fog_leases VALUES ('plant', 15, 'mqtt', 'robot-7', 'elsewhere', 1, NULL, NULL, 0, NULL, '588765e2194291dc5fd1f3cedf1bcefb', 'edge-2', 'a', 0.6, 1.6666666666666667, 1.6666666666666667, 1706745921.1617975, 1706749521.1617975, 1706745314.8284361, 1706748914.8284361, NULL, NULL, NULL, 'speed', NULL, false, NULL, NULL, NULL, NULL, NULL, NULL, NULL);
INSERT INTO public.fog_leases VALUES ('plant', 16, 'mqtt', 'unheard', 'unheard-grant', 1, NULL, NULL, -3608226332511527612, '"paint"', '1767e4a04ef4cb3c517a0de22b80d35f', 'edge-2', 'b', 0.7, 1.4285714285714286, 1.4285714285714286, 1706745922.5240002, 1706749522.5240002, 1706745316.1906388, 1706748916.1906388, NULL, NULL, NULL, 'speed', NULL, false, NULL, NULL, NULL, NULL, NULL, NULL, NULL);


INSERT INTO public.fog_nodes VALUES ('dock', 'box-1', 'up', 74, NULL, false, NULL, NULL, NULL);
INSERT INTO public.fog_nodes VALUES ('dock', 'box-2', 'up', 3, NULL, true, NULL, NULL, NULL);
INSERT INTO public.fog_nodes VALUES ('yard', 'gate', 'down', 6, NULL, false, 1706745918.8156652, NULL, NULL);
INSERT INTO public.fog_nodes VALUES ('yard', 'mast', 'up', 3, NULL, false, NULL, NULL, NULL);
INSERT INTO public.fog_nodes VALUES ('plant', 'edge-1', 'down', 10, 1706748914.8023891, false, 1706745921.1357505, NULL, NULL);
INSERT INTO public.fog_nodes VALUES ('plant', 'edge-2', 'up', 4, NULL, false, NULL, NULL, NULL);


INSERT INTO public.fog_outbox VALUES ('plant', 'mqtt', 21, 'nodes	edge-2	{"type":"assign","seq":4,"lease_id":"1767e4a04ef4cb3c517a0de22b80d35f","vmi":"b","gateway":"unheard","request_id":"unheard-grant","deadline_ms":1.0,"task":"paint"}
decisions	unheard	{"type":"granted","request_id":"unheard-grant","lease_id":"1767e4a04ef4cb3c517a0de22b80d35f","node":"edge-2","vmi":"b","delay_ms":0.7,"meets_deadline":true,"price":1.4285714285714286,"qoe":1.4285714285714286,"decided_at":"2024-02-01T00:05:22.524000Z","expires_at":"2024-02-01T01:05:22.524000Z","expires_in_s":3600.0}
cloud		{"type":"forward","transport":"mqtt","gateway":"unheard","request_id":"unheard-decline","deadline_ms":0.01,"reason":"deadline_infeasible","task":"paint"}
decisions	unheard	{"type":"declined","request_id":"unheard-decline","reason":"deadline_infeasible","fallback":"cloud"}');


INSERT INTO public.fog_regions VALUES ('yard', 2, '{"serial":9,"now":1706745921.5367432,"first_served":1706745307.2486808,"paused_s":{"mqtt":606.2205946445465,"kafka":605.4005310535431},"declines_from":9,"endings_from":3,"lead_s":0.0,"forgotten_seq":0,"planned_at":1706745918.4534936,"setback_s":0.0}', '{}');
INSERT INTO public.fog_regions VALUES ('dock', 2, '{"serial":106,"now":1706745922.3538418,"first_served":1706745307.2556438,"paused_s":{"mqtt":605.6628022193909,"kafka":605.4403529167175},"declines_from":21,"endings_from":5,"lead_s":0.0,"forgotten_seq":0,"planned_at":1706745918.703466,"setback_s":0.0}', '{}');
INSERT INTO public.fog_regions VALUES ('plant', 2, '{"serial":17,"now":1706745922.5240002,"first_served":1706745307.2432547,"paused_s":{"mqtt":606.3333613872528,"kafka":605.3699088096619},"declines_from":11,"endings_from":3,"lead_s":0.0,"forgotten_seq":0,"planned_at":1706745307.2432547,"setback_s":0.0}', '{}');


ALTER TABLE ONLY public.fog_announcements
    ADD CONSTRAINT fog_announcements_pkey PRIMARY KEY (region, node);


ALTER TABLE ONLY public.fog_cancellations
    ADD CONSTRAINT fog_cancellations_pkey PRIMARY KEY (region, serial);


ALTER TABLE ONLY public.fog_changes
    ADD CONSTRAINT fog_changes_pkey PRIMARY KEY (region, serial);


ALTER TABLE ONLY public.fog_declines
    ADD CONSTRAINT fog_declines_pkey PRIMARY KEY (region, serial);


ALTER TABLE ONLY public.fog_deletions
    ADD CONSTRAINT fog_deletions_pkey PRIMARY KEY (region);


ALTER TABLE ONLY public.fog_estimates
    ADD CONSTRAINT fog_estimates_pkey PRIMARY KEY (region);


ALTER TABLE ONLY public.fog_journal
    ADD CONSTRAINT fog_journal_pkey PRIMARY KEY (id);


ALTER TABLE ONLY public.fog_leases
    ADD CONSTRAINT fog_leases_pkey PRIMARY KEY (region, serial);


ALTER TABLE ONLY public.fog_nodes
    ADD CONSTRAINT fog_nodes_pkey PRIMARY KEY (region, node);


ALTER TABLE ONLY public.fog_outbox
    ADD CONSTRAINT fog_outbox_pkey PRIMARY KEY (region, transport, number);


ALTER TABLE ONLY public.fog_regions
    ADD CONSTRAINT fog_regions_pkey PRIMARY KEY (region);


CREATE INDEX fog_leases_by_end ON public.fog_leases USING btree (region, end_serial);


CREATE INDEX fog_long_leases ON public.fog_leases USING btree (region, ((end_serial - serial)), end_serial) WHERE ((end_serial - serial) > 50000);
