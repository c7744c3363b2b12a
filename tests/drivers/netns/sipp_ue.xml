<?xml version="1.0" encoding="UTF-8"?>
<scenario name="An MCPTT user registers, logs on, affiliates, calls the group, talks and hangs up">
  <send retrans="500"><![CDATA[
    REGISTER sip:example.org SIP/2.0
    Via: SIP/2.0/UDP [local_ip]:[local_port];branch=[branch]
    Max-Forwards: 70
    From: <sip:ue2@example.org>;tag=register
    To: <sip:ue2@example.org>
    Call-ID: register///[call_id]
    CSeq: 1 REGISTER
    Contact: <sip:ue2@[local_ip]:[local_port]>;+g.3gpp.mcptt
    Expires: 600
    Content-Length: 0

  ]]></send>
  <recv response="401" auth="true"/>
  <send retrans="500"><![CDATA[
    REGISTER sip:example.org SIP/2.0
    Via: SIP/2.0/UDP [local_ip]:[local_port];branch=[branch]
    Max-Forwards: 70
    From: <sip:ue2@example.org>;tag=register
    To: <sip:ue2@example.org>
    Call-ID: register///[call_id]
    CSeq: 2 REGISTER
    Contact: <sip:ue2@[local_ip]:[local_port]>;+g.3gpp.mcptt
    [authentication username=ue2 password=test-password]
    Expires: 600
    Content-Length: 0

  ]]></send>
  <recv response="200"/>

  <send retrans="500"><![CDATA[
    PUBLISH sip:mcptt@example.org SIP/2.0
    Via: SIP/2.0/UDP [local_ip]:[local_port];branch=[branch]
    Max-Forwards: 70
    From: <sip:ue2@example.org>;tag=logon
    To: <sip:mcptt@example.org>
    Call-ID: logon///[call_id]
    CSeq: 1 PUBLISH
    Event: poc-settings
    Expires: 600
    Content-Type: application/vnd.3gpp.mcptt-info+xml
    Content-Length: [len]

    <mcpttinfo xmlns="urn:3gpp:ns:mcpttInfo:1.0"><mcptt-Params>
    <mcptt-access-token type="Normal"><mcpttString>test-token</mcpttString></mcptt-access-token>
    </mcptt-Params></mcpttinfo>
  ]]></send>
  <recv response="200"/>

  <send retrans="500"><![CDATA[
    SUBSCRIBE sip:fire@example.org SIP/2.0
    Via: SIP/2.0/UDP [local_ip]:[local_port];branch=[branch]
    Max-Forwards: 70
    From: <sip:ue2@example.org>;tag=affiliate
    To: <sip:fire@example.org>
    Call-ID: affiliate///[call_id]
    CSeq: 1 SUBSCRIBE
    Contact: <sip:ue2@[local_ip]:[local_port]>;+g.3gpp.mcptt
    Event: presence
    Expires: 600
    Content-Length: 0

  ]]></send>
  <recv response="200"/>
  <recv request="NOTIFY">
    <action><ereg regexp="status=.affiliated." search_in="body" check_it="true" assign_to="affiliated"/></action>
  </recv>
  <send><![CDATA[
    SIP/2.0 200 OK
    [last_Via:]
    [last_From:]
    [last_To:]
    [last_Call-ID:]
    [last_CSeq:]
    Content-Length: 0

  ]]></send>

  <send retrans="500"><![CDATA[
    INVITE sip:fire@example.org SIP/2.0
    Via: SIP/2.0/UDP [local_ip]:[local_port];branch=[branch]
    Max-Forwards: 70
    From: <sip:ue2@example.org>;tag=call
    To: <sip:fire@example.org>
    Call-ID: [call_id]
    CSeq: 1 INVITE
    Contact: <sip:ue2@[local_ip]:[local_port]>;+g.3gpp.mcptt
    Content-Type: application/sdp
    Content-Length: [len]

    v=0
    o=- 1 1 IN IP4 [local_ip]
    s=-
    c=IN IP4 [media_ip]
    t=0 0
    m=audio [rtpstream_audio_port] RTP/AVP 0
    a=rtpmap:0 PCMU/8000
    m=application 7002 udp MCPTT
    a=fmtp:MCPTT mc_queueing;mc_granted;mc_implicit_request
  ]]></send>
  <recv response="100" optional="true"/>
  <label id="progress"/>
  <recv response="183" optional="true" next="progress"/>
  <recv response="200" rrs="true">
    <action><ereg regexp="mc_granted" search_in="body" check_it="true" assign_to="granted"/></action>
  </recv>
  <send><![CDATA[
    ACK [next_url] SIP/2.0
    Via: SIP/2.0/UDP [local_ip]:[local_port];branch=[branch]
    Max-Forwards: 70
    [routes]
    From: <sip:ue2@example.org>;tag=call
    To: <sip:fire@example.org>[peer_tag_param]
    Call-ID: [call_id]
    CSeq: 1 ACK
    Content-Length: 0

  ]]></send>

  <nop><action><exec rtp_stream="speech.ulaw,1,0"/></action></nop>
  <pause milliseconds="1000"/>

  <send retrans="500"><![CDATA[
    BYE [next_url] SIP/2.0
    Via: SIP/2.0/UDP [local_ip]:[local_port];branch=[branch]
    Max-Forwards: 70
    [routes]
    From: <sip:ue2@example.org>;tag=call
    To: <sip:fire@example.org>[peer_tag_param]
    Call-ID: [call_id]
    CSeq: 2 BYE
    Content-Length: 0

  ]]></send>
  <recv response="200"/>
  <Reference variables="affiliated,granted"/>
</scenario>
