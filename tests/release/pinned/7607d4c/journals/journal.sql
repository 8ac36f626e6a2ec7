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
    at double precision NOT NULL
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
    end_serial bigint
);


CREATE TABLE public.fog_nodes (
    region text NOT NULL,
    node text NOT NULL,
    state text NOT NULL,
    seq bigint NOT NULL,
    grace_due_s double precision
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


INSERT INTO public.fog_cancellations VALUES ('plant', 8, 'mqtt', 'robot-7', 'cancelled-early', 1705309204.514191);


INSERT INTO public.fog_changes VALUES ('plant', 1, 1705309201.7597153, NULL, '{"config":{"name":"plant","demand":{"rates_per_s":[0.03333333333333333],"mean_hold_s":120.0,"distribution":null,"keywords":[],"deadlines_ms":[20.0,5.0,1.0],"weights":[1.0,1.0,1.0]},"vmis":[{"node":"edge-1","name":"a","delay_ms":0.3},{"node":"edge-1","name":"b","delay_ms":0.4},{"node":"edge-1","name":"c","delay_ms":0.5},{"node":"edge-2","name":"a","delay_ms":0.6},{"node":"edge-2","name":"b","delay_ms":0.7},{"node":"edge-2","name":"c","delay_ms":0.8},{"node":"edge-2","name":"d","delay_ms":0.9}],"policy":"steady","deadlines":"hard","eta":1.0,"price_scale":1.0,"window_s":null,"window_start":null,"lease_ttl_s":3600.0,"max_hold_s":null,"max_leases_per_gateway":null,"node_grace_s":3600.0,"node_transport":null,"node_timeout_s":null,"cloud_fallback":true,"keep_declines_s":86400.0},"tuning":{"family":"capped","pace":0.0,"lift":1.0,"times_s":[0.0,3600.0],"earned":[0.0,106.88260307624228]},"window_start":1705309201.7597153}');
INSERT INTO public.fog_changes VALUES ('yard', 1, 1705309201.7612183, NULL, '{"config":{"name":"yard","demand":{"rates_per_s":[0.0002777777777777778],"mean_hold_s":null,"distribution":"expon","keywords":[["scale",1.0]],"deadlines_ms":[],"weights":[]},"vmis":[{"node":"gate","name":"a","delay_ms":0.6},{"node":"mast","name":"a","delay_ms":1.5},{"node":"mast","name":"b","delay_ms":2.5}],"policy":"window","deadlines":"soft","eta":1.0,"price_scale":1.0,"window_s":43200.0,"window_start":null,"lease_ttl_s":0.2,"max_hold_s":null,"max_leases_per_gateway":null,"node_grace_s":0.0,"node_transport":null,"node_timeout_s":null,"cloud_fallback":false,"keep_declines_s":86400.0},"tuning":{"family":"soft","times_s":[0.0,3600.0,7200.0,10800.0,14400.0,18000.0,21600.0,25200.0,28800.0,32400.0,35100.0,37125.0,38643.75,39782.8125,40637.109375,41277.83203125,41758.3740234375,42118.780517578125,42389.085388183594,42591.814041137695,43200.0],"earned":[0.0,0.38904407220818876,0.7945728159101343,1.1601444550727669,1.5302883185731775,1.8679639429390602,2.2035434912586536,2.5010209590266714,2.7686954974970805,3.030236282387648,3.244206526240549,3.3707767574036036,3.492979170630009,3.5706356544996063,3.6154305989474578,3.6631818333779615,3.694892749265709,3.7144897058171313,3.7277339249430996,3.740525938706964,3.7678263298203998]},"window_start":1705309201.7612183}');
INSERT INTO public.fog_changes VALUES ('yard', 4, 1705309203.9392478, NULL, '{"config":{"name":"yard","demand":{"rates_per_s":[0.0002777777777777778],"mean_hold_s":null,"distribution":"expon","keywords":[["scale",1.0]],"deadlines_ms":[],"weights":[]},"vmis":[{"node":"gate","name":"a","delay_ms":0.6},{"node":"mast","name":"a","delay_ms":1.5},{"node":"mast","name":"b","delay_ms":2.5}],"policy":"window","deadlines":"soft","eta":1.0,"price_scale":1.0,"window_s":43200.0,"window_start":null,"lease_ttl_s":null,"max_hold_s":null,"max_leases_per_gateway":null,"node_grace_s":0.0,"node_transport":null,"node_timeout_s":null,"cloud_fallback":false,"keep_declines_s":86400.0},"tuning":{"family":"soft","times_s":[0.0,3600.0,7200.0,10800.0,14400.0,18000.0,21600.0,25200.0,28800.0,32400.0,35100.0,37125.0,38643.75,39782.8125,40637.109375,41277.83203125,41758.3740234375,42118.780517578125,42389.085388183594,42591.814041137695,43200.0],"earned":[0.0,0.38904407220818876,0.7945728159101343,1.1601444550727669,1.5302883185731775,1.8679639429390602,2.2035434912586536,2.5010209590266714,2.7686954974970805,3.030236282387648,3.244206526240549,3.3707767574036036,3.492979170630009,3.5706356544996063,3.6154305989474578,3.6631818333779615,3.694892749265709,3.7144897058171313,3.7277339249430996,3.740525938706964,3.7678263298203998]},"window_start":1705309201.7612183}');
INSERT INTO public.fog_changes VALUES ('yard', 6, 1705309204.0822713, 'gate', 'down');
INSERT INTO public.fog_changes VALUES ('plant', 14, 1705309204.8742688, 'edge-1', 'down');


INSERT INTO public.fog_declines VALUES ('yard', 9, 'mqtt', 'crane', 'idle', 1000, NULL, NULL, 0, 'below_threshold', NULL, 1705309204.1826954);
INSERT INTO public.fog_declines VALUES ('plant', 11, 'mqtt', 'robot-7', 'too-fast', 0.01, NULL, NULL, 0, 'deadline_infeasible', 'cloud', 1705309204.7381077);
INSERT INTO public.fog_declines VALUES ('plant', 12, 'mqtt', 'robot-7', 'too-dear', 1, 1e-09, NULL, 0, 'over_max_price', 'cloud', 1705309204.782429);
INSERT INTO public.fog_declines VALUES ('plant', 13, 'mqtt', 'robot-7', 'too-late', 1, NULL, 1577836800, 0, 'stale', NULL, 1705309204.8305104);
INSERT INTO public.fog_declines VALUES ('plant', 17, 'mqtt', 'unheard', 'unheard-decline', 0.01, NULL, NULL, -3608226332511527612, 'deadline_infeasible', 'cloud', 1705309206.159787);


INSERT INTO public.fog_journal VALUES ('75435b9964ea1baf', 1);


INSERT INTO public.fog_leases VALUES ('yard', 2, 'mqtt', 'crane', 'expires', 0.1, NULL, NULL, 0, NULL, '34d649c4e81e9cc6befb7d846882c496', 'gate', 'a', 0.6, 3.896647706085496, 16.666666666666668, 1705309201.822169, 1705309202.022169, 1705309201.761213, 1705309201.961213, 1705309202.0261245, 'expired', 3);
INSERT INTO public.fog_leases VALUES ('yard', 5, 'mqtt', 'crane', 'loses-node', 0.1, NULL, NULL, 0, NULL, '9d26d5e58f8bc0f1f21a0f1c2226b612', 'gate', 'a', 0.6, 3.896516337337558, 16.666666666666668, 1705309204.0342891, NULL, 1705309202.0168247, NULL, 1705309204.086662, 'node_down', 7);
INSERT INTO public.fog_leases VALUES ('yard', 8, 'mqtt', 'crane', 'lives', 0.1, NULL, NULL, 0, NULL, '0026802e429538699042d3bc5e31c2dd', 'mast', 'a', 1.5, 1.5288600598802975, 6.666666666666666, 1705309204.1341655, NULL, 1705309202.1167011, NULL, NULL, NULL, NULL);
INSERT INTO public.fog_leases VALUES ('plant', 2, 'mqtt', 'robot-7', 'released', 1, NULL, NULL, 0, NULL, '54a46faa0e01fac641d549f69d6f98e0', 'edge-1', 'a', 0.3, 3.3333333333333335, 3.3333333333333335, 1705309204.2300477, 1705312804.2300477, 1705309201.7597003, 1705312801.7597003, 1705309204.2784462, 'released', 3);
INSERT INTO public.fog_leases VALUES ('plant', 4, 'mqtt', 'robot-7', 'evicted', 1, NULL, NULL, 0, NULL, '6f7df0836f30bc133ee1f6303b5ba0de', 'edge-1', 'a', 0.3, 3.3333333333333335, 3.3333333333333335, 1705309204.326666, 1705312804.326666, 1705309201.8563187, 1705312801.8563187, 1705309204.378755, 'node_released', 5);
INSERT INTO public.fog_leases VALUES ('plant', 6, 'mqtt', 'robot-7', 'cancelled', 1, NULL, NULL, 0, NULL, '9071615bb5a55a90f86ef5742e191371', 'edge-1', 'a', 0.3, 3.3333333333333335, 3.3333333333333335, 1705309204.4221303, 1705312804.4221303, 1705309201.951783, 1705312801.951783, 1705309204.4670932, 'cancelled', 7);
INSERT INTO public.fog_leases VALUES ('plant', 9, 'mqtt', 'robot-7', 'weld', 1, NULL, NULL, -621258814752823423, '{"seam":[1,"Ø"]}', '89a2511e4b743a1b654cb0a813001739', 'edge-1', 'a', 0.3, 3.3333333333333335, 3.3333333333333335, 1705309204.60238, 1705312804.60238, 1705309202.1320326, 1705312802.180359, NULL, NULL, NULL);
INSERT INTO public.fog_leases VALUES ('plant', 10, 'mqtt', 'caméra 2', '=1+1', 1, 100, NULL, 0, NULL, '45e0ee70754935d4c60b63f33d92b13f', 'edge-1', 'b', 0.4, 2.5, 2.5, 1705309204.6942055, 1705312804.6942055, 1705309202.223858, 1705312802.223858, NULL, NULL, NULL);
INSERT INTO public.fog_leases VALUES ('plant', 15, 'mqtt', 'robot-7', 'elsewhere', 1, NULL, NULL, 0, NULL, 'de0964fcb8fed69e7f00124fe76e4474', 'edge-2', 'a', 0.6, 1.6666666666666667, 1.6666666666666667, 1705309204.880136, 1705312804.880136, 1705309202.4097886, 1705312802.4097886, NULL, NULL, NULL);
INSERT INTO public.fog_leases VALUES ('plant', 16, 'mqtt', 'unheard', 'unheard-grant', 1, NULL, NULL, -3608226332511527612, '"paint"', '23711457553bf81041e45515e8a0f215', 'edge-2', 'b', 0.7, 1.4285714285714286, 1.4285714285714286, 1705309206.159787, 1705312806.159787, 1705309203.6894395, 1705312803.6894395, NULL, NULL, NULL);


INSERT INTO public.fog_nodes VALUES ('yard', 'gate', 'down', 6, NULL);
INSERT INTO public.fog_nodes VALUES ('yard', 'mast', 'up', 3, NULL);
INSERT INTO public.fog_nodes VALUES ('plant', 'edge-1', 'down', 10, 1705312802.4039214);
INSERT INTO public.fog_nodes VALUES ('plant', 'edge-2', 'up', 4, NULL);


INSERT INTO public.fog_outbox VALUES ('plant', 'mqtt', 19, 'nodes	edge-2	{"type":"assign","seq":4,"lease_id":"23711457553bf81041e45515e8a0f215","vmi":"b","gateway":"unheard","request_id":"unheard-grant","deadline_ms":1.0,"task":"paint"}
decisions	unheard	{"type":"granted","request_id":"unheard-grant","lease_id":"23711457553bf81041e45515e8a0f215","node":"edge-2","vmi":"b","delay_ms":0.7,"meets_deadline":true,"price":1.4285714285714286,"qoe":1.4285714285714286,"decided_at":"2024-01-15T09:00:06.159787Z","expires_at":"2024-01-15T10:00:06.159787Z"}
cloud		{"type":"forward","transport":"mqtt","gateway":"unheard","request_id":"unheard-decline","deadline_ms":0.01,"reason":"deadline_infeasible","task":"paint"}
decisions	unheard	{"type":"declined","request_id":"unheard-decline","reason":"deadline_infeasible","fallback":"cloud"}');


INSERT INTO public.fog_regions VALUES ('yard', 2, '{"serial":9,"now":1705309205.3886764,"first_served":1705309201.7612183,"paused_s":{"mqtt":2.0174643993377686,"kafka":1.8614609241485596},"declines_from":9,"endings_from":3}', '{}');
INSERT INTO public.fog_regions VALUES ('plant', 2, '{"serial":17,"now":1705309206.159787,"first_served":1705309201.7597153,"paused_s":{"mqtt":2.4703474044799805,"kafka":1.8570008277893066},"declines_from":11,"endings_from":3}', '{}');


ALTER TABLE ONLY public.fog_cancellations
    ADD CONSTRAINT fog_cancellations_pkey PRIMARY KEY (region, serial);


ALTER TABLE ONLY public.fog_changes
    ADD CONSTRAINT fog_changes_pkey PRIMARY KEY (region, serial);


ALTER TABLE ONLY public.fog_declines
    ADD CONSTRAINT fog_declines_pkey PRIMARY KEY (region, serial);


ALTER TABLE ONLY public.fog_leases
    ADD CONSTRAINT fog_leases_pkey PRIMARY KEY (region, serial);


ALTER TABLE ONLY public.fog_nodes
    ADD CONSTRAINT fog_nodes_pkey PRIMARY KEY (region, node);


ALTER TABLE ONLY public.fog_outbox
    ADD CONSTRAINT fog_outbox_pkey PRIMARY KEY (region, transport, number);


ALTER TABLE ONLY public.fog_regions
    ADD CONSTRAINT fog_regions_pkey PRIMARY KEY (region);


CREATE INDEX fog_leases_by_end ON public.fog_leases USING btree (region, end_serial);
